"""The kernels for other machines, and under sanitizers."""

import json
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, python

pytestmark = pytest.mark.long

HERE = Path(__file__).parent
PROPERTIES = "any_ or other_chains or bad_weight or kernel_equals or one_value_short or (max_pooling and 8-)"


def build(folder, compiler):
    python("setup.py", "build_ext", "--build-lib", folder, cwd=ROOT, CC=f"{compiler} -Werror")
    (library,) = folder.rglob("library.so")
    return library


def check_properties(*options, **environment):
    files = [HERE / f"test_{name}.py" for name in ("kernels", "events", "fusion", "sizes_of_kernels")]
    python("-m", "pytest", *files, "-p", "no:cacheprovider", "-k", PROPERTIES, *options, **environment)


def check_served(folder, compiler, emulator=(), **environment):
    server = folder / "server"
    subprocess.check_call([*compiler.split(), "-Wall", "-Werror", HERE / "serve_kernels.c", "-ldl", "-o", server])
    command = json.dumps([*emulator, str(server), str(build(folder, compiler))])
    check_properties("-s", "-p", "served_kernels", KERNEL_SERVER=command, PYTHONPATH=str(HERE), **environment)


@pytest.mark.parametrize(("capability", "vector_bytes"), [("default", 16), ("avx2", 32)])
def test_narrower_vectors(capability, vector_bytes):
    if capability == "avx2" and torch.backends.cpu.get_cpu_capability() != "AVX512":
        pytest.skip("this CPU has nothing wider")
    code = "from dct_encode.backends.cpu import library; print(library.vector_bytes())"
    assert int(python("-c", code, ATEN_CPU_CAPABILITY=capability)) == vector_bytes
    check_properties(ATEN_CPU_CAPABILITY=capability)


@pytest.mark.skipif(platform.system() != "Linux", reason="it needs the leak sanitizer")
def test_under_sanitizers(tmp_path):
    compiler = "cc -g1 -fsanitize=address,undefined -fno-sanitize-recover=all"
    check_served(tmp_path, compiler, ASAN_OPTIONS="allocator_may_return_null=1")


@pytest.mark.skipif(not all(map(shutil.which, ("aarch64-linux-gnu-gcc", "qemu-aarch64"))), reason="run make arm-tools")
def test_on_an_emulated_arm(tmp_path):
    emulator = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]
    check_served(tmp_path, "aarch64-linux-gnu-gcc", emulator, ATEN_CPU_CAPABILITY="default")


@pytest.mark.parametrize(
    ("target", "first_bytes"),
    [("aarch64-macos", b"\xcf\xfa\xed\xfe"), ("x86_64-macos", b"\xcf\xfa\xed\xfe"), ("x86_64-windows", b"MZ")],
)
def test_it_compiles_for(target, first_bytes, tmp_path):
    library = build(tmp_path, f"{sys.executable} -m ziglang cc -target {target}").read_bytes()
    assert library.startswith(first_bytes)
    assert (b"spiking_layer_avx512" in library) == target.startswith("x86")
    assert b"spiking_layer_default" in library
