"""All that can be proved of the Triton kernels without a GPU."""

import re
import subprocess
from pathlib import Path

import pytest
from helpers import python

from dct_encode.backends.triton import launching

triton = pytest.importorskip("triton", "3.8")
pytestmark = pytest.mark.slow

NUMBERS = re.compile(r"size|\w+_length")
NARROW = ("x", "spikes", "grad_spikes")
KERNELS = ["lif_forward", "lif_backward", "signed_forward", "phase_forward", "generator"]


@pytest.mark.long
def test_in_the_interpreter():
    python("-m", "pytest", "-q", Path(__file__).with_name("interpreted.py"), TRITON_INTERPRET="1")


def compiled(name, architecture, dtype="fp32", flags=False, **options):
    """With all of the kernel's flags on or off, `WIDE` among them."""
    from triton.backends.compiler import GPUTarget

    from dct_encode.backends.triton import kernels

    def type_of(argument):
        if argument.isupper():
            return "constexpr"
        if NUMBERS.fullmatch(argument):
            return "i64" if flags else "i32"
        others = dict.fromkeys(["steps", "length"], "i32") | {
            "gamma": "fp32",
            "trigger": "fp32",
            "rows": "*i32",
        }
        return others.get(argument, f"*{dtype}" if argument in NARROW else "*fp32")

    kernel = getattr(kernels, name)
    signature = {argument: type_of(argument) for argument in kernel.arg_names}
    constants = {argument: flags for argument in signature if argument.isupper()} | {"BLOCK": launching.BLOCK}
    aligned = {}
    if not flags:  # As for a usual launch: a 1 becomes a constant, and multiples of 16 are known.
        constants |= {argument: 1 for argument in signature if argument == "leaks_length"}
        signature |= dict.fromkeys(constants, "constexpr")
        known = [name for name, kind in signature.items() if kind[0] == "*" or name == "size"]
        aligned = {(kernel.arg_names.index(name),): [["tt.divisibility", 16]] for name in known}
    source = triton.compiler.ASTSource(kernel, signature, constants, aligned)
    target = GPUTarget("hip", architecture, 64) if architecture == "gfx942" else GPUTarget("cuda", architecture, 32)
    return triton.compile(source, target, launching.OPTIONS | options)


def multiply_adds(kernel):
    """Those outside divisions, which AMD's GPUs round correctly by means of five."""
    if "ptx" in kernel.asm:  # Without `.rn`, the assembler may still fuse two operations.
        return len(re.findall(r"\b(?:fma\.\w+|mad\.\w+|mul|add|sub)\.f32", kernel.asm["ptx"]))
    code = kernel.asm["amdgcn"]
    found = len(re.findall(r"v_(?:fmac?|ma[cd])_f32", code)) + 2 * code.count("v_pk_fma_f32")
    return found - 5 * code.count("v_div_fmas_f32")


def spills(kernel, folder):
    if "amdgcn" in kernel.asm:
        return sum(map(int, re.findall(r"\.[sv]gpr_spill_count:\s*(\d+)", kernel.asm["amdgcn"]) or [1]))
    (folder / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", folder / "kernel.cubin"]
    usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return sum(map(int, re.search(r"STACK:(\d+).*LOCAL:(\d+)", usage).groups()))


@pytest.mark.long
@pytest.mark.parametrize("architecture", [75, 80, 90, "gfx942"])
@pytest.mark.parametrize("name", KERNELS)
def test_it_compiles_without_spills_or_fused_multiply_adds(name, architecture, tmp_path):
    for dtype, flags in [("fp32", False), ("fp16" if architecture == 75 else "bf16", True)]:
        kernel = compiled(name, architecture, dtype, flags)
        assert spills(kernel, tmp_path) == 0
        assert multiply_adds(kernel) == 0


@pytest.mark.long
@pytest.mark.parametrize("architecture", [80, "gfx942"])
def test_that_check_sees_fused_multiply_adds(architecture):
    assert multiply_adds(compiled("lif_backward", architecture, enable_fp_fusion=True)) > 0


@pytest.mark.long
@pytest.mark.parametrize(("planes", "side"), [(1, 32), (3, 32)])
def test_whitening_compiles(planes, side):
    from triton.backends.compiler import GPUTarget

    from dct_encode.backends.triton import whitening, whitening_kernels

    def type_of(argument):
        is_number = re.fullmatch(r"\w+_stride|height|width|\w*pixels", argument)
        is_wide = argument in ("power", "differences", "filtered")
        return "constexpr" if argument.isupper() else "i32" if is_number else "*fp64" if is_wide else "*fp32"

    values = {"PLANES": planes, "SIDE": side, "BLOCK": whitening.BLOCK, "PRECISION": whitening.PRECISION}
    for name in ("whiten_small", "to_opponent", "ring_gains", "from_opponent", "plain_drawings"):
        kernel = getattr(whitening_kernels, name)
        signature = {argument: type_of(argument) for argument in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, {key: values[key] for key in signature if key in values})
        assert triton.compile(source, GPUTarget("cuda", 90, 32), {"num_warps": 4 if side < 64 else 16}).asm["cubin"]
