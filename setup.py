"""Compile the C kernels when the package is built. Everything else about the package is in pyproject.toml.

The kernels use neither Python's headers nor torch's, so one wheel for a platform serves all their versions.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("dct_encode/backends/cpu/kernels")
FLAGS = [
    *("-std=c11", "-O3", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra"),
    "-ffp-contract=off",  # A fused multiply-add rounds differently from torch, which would move spikes.
    "-fno-trapping-math",  # So that loops with comparisons can be vectorised.
    "-fopenmp-simd",  # Only its hints for loops. The library does not link to OpenMP.
]
AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2", "-mpopcnt"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"]
# By the names that `torch.backends.cpu.get_cpu_capability` gives. CPUs other than x86 have only the first.
INSTRUCTION_SETS = {"default": [], "avx2": AVX2, "avx512": AVX512}


def compiler() -> list[str]:
    """The command in `CC`, which may have flags, or else the system's compiler."""
    if os.environ.get("CC"):
        return shlex.split(os.environ["CC"], posix=os.name == "posix")
    if sys.platform == "win32":  # Microsoft's compiler lacks vector types, so pip fetches this one for the build.
        return [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]
    return ["cc"]


def compile_library(target: Path) -> None:
    """Compile the kernels once for each instruction set, and link them all into one shared library."""
    command = [*compiler(), *FLAGS]
    is_x86 = "__x86_64__" in subprocess.check_output([*command, "-dM", "-E", SOURCES / "kernel.h"], text=True)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:

        def compile_for(name: str) -> str:
            output = os.path.join(folder, f"{name}.o")
            options = [f"-DISA={name}", *INSTRUCTION_SETS[name]]
            subprocess.check_call([*command, *options, "-c", SOURCES / "library.c", "-o", output])
            return output

        objects = list(pool.map(compile_for, INSTRUCTION_SETS if is_x86 else ["default"]))
        subprocess.check_call([*command, "-shared", *objects, "-lm", "-o", os.path.join(folder, target.name)])
        target.write_bytes(Path(folder, target.name).read_bytes())  # Without the linker's other files.


class BuildKernels(build_ext):
    """Builds a plain library for ctypes, under the same name on every system."""

    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

    def build_extension(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)  # An earlier build must not stand in for one that fails.
        try:
            compile_library(target)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileError(f"{error}. dct_encode will run in plain torch.") from error


class WheelForAnyPython(bdist_wheel):
    """Tags the wheel with its platform alone."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


kernels = Extension(
    "dct_encode.backends.cpu.kernels.library",
    sources=[(SOURCES / "library.c").as_posix()],
    depends=sorted(path.as_posix() for path in SOURCES.glob("*.[ch]")),
    optional=True,  # Without a compiler, the install goes on.
)
setup(ext_modules=[kernels], cmdclass={"build_ext": BuildKernels, "bdist_wheel": WheelForAnyPython})
