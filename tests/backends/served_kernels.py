"""A pytest plugin that sends each call of a kernel to serve_kernels.c, which may be emulated or have sanitizers.

A request is the kernel's name, the words of its job, the bytes of the buffer that each word points to, or else -1,
and those buffers. The answer is the job's status and the same buffers.
"""

import ctypes
import json
import os
import subprocess
from array import array

import pytest
from kernel_cases import words_of

from dct_encode.backends.cpu import library

NAME_BYTES = 64
MAX_WORDS = 256


@pytest.fixture(scope="session", autouse=True)
def _served():
    command = json.loads(os.environ["KERNEL_SERVER"])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        calls = []

        def run(function, job, threads):
            sizes = array("q", [-1] * MAX_WORDS)
            for word, (_, dtype) in words_of(function).items():
                if dtype:
                    sizes[word] = job[word + 1] * dtype.itemsize
            buffers = [(job[word], ctypes.string_at(job[word], size)) for word, size in enumerate(sizes) if size > 0]
            server.stdin.write(function.__name__.encode().ljust(NAME_BYTES, b"\0"))
            server.stdin.write(bytes(job).ljust(8 * MAX_WORDS, b"\0") + sizes.tobytes())
            server.stdin.writelines(content for _, content in buffers)
            server.stdin.flush()
            status = server.stdout.read(8)
            if not status:
                pytest.exit(f"The server died in {function.__name__}, on the job {list(job)}.", 1)
            job[1] = int.from_bytes(status, "little")
            for address, before in buffers:
                if (after := server.stdout.read(len(before))) != before:
                    ctypes.memmove(address, after, len(after))
            calls.append(function.__name__)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(library, "run", run)
            yield
    assert calls
    assert server.returncode == 0  # It is not after a leak.
