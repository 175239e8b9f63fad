"""`whiten="auto"` in one launch for a small image, and in three kernels around matrix products for a larger one."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...encoding import adaptive, drawings
from ...encoding.settings import Settings
from ...encoding.transform import dct_matrix
from ...torch_utils.internals import without_autocast
from ...torch_utils.tensors import cached_tables
from .launching import if_trusted, start

SMALL_SIDE = 64
BLOCK = 2048
TOLERANCE = 1e-4
PRECISION = "ieee" if torch.version.hip else "tf32x3"  # Three TF32 products are as precise as one in float32.
CPU = torch.device("cpu")

_start = partial(start, "whitening_kernels")


@without_autocast
def whiten(image: Tensor, settings: Settings) -> Tensor:
    """Replaces `encoding.adaptive.whiten`."""
    planes = adaptive.as_planes(image, settings)
    count, height, width = planes.shape[1:]
    result = None
    has_kernel = min(height, width) >= 3 and max(height, width) <= adaptive.LONG_AXIS
    if has_kernel and not (image.requires_grad and torch.is_grad_enabled()):
        side = min(_square_side(height, width), 2 * SMALL_SIDE)
        matches = partial(_matches, count, side, image.device)
        result = if_trusted("whitening", image.device, (count, side), matches, partial(_by_kernels, planes))
    return adaptive.whiten(image, settings) if result is None else result.view(image.shape)


def with_plain_drawings(whitened: Tensor, image: Tensor, settings: Settings) -> Tensor:
    """Replaces `encoding.drawings.with_plain_drawings`."""

    def by_kernel(whitened: Tensor, image: Tensor) -> Tensor:
        planes = adaptive.as_planes(image, settings).contiguous()
        out = planes.new_empty(image.shape)
        _start("plain_drawings", len(planes), planes, whitened.contiguous(), planes[0].numel(), out, BLOCK)
        return out

    def matches() -> bool:
        """On noise, a drawing and a flat image."""
        noise = torch.rand(99, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device=CPU)
        trial = torch.stack([noise, noise**32, noise**0]).view(3, 1, 1, 99)
        found = by_kernel(-trial.to(image.device), trial.to(image.device)).cpu()
        return bool((found - drawings.with_plain_drawings(-trial, trial, settings)).abs().amax() <= TOLERANCE)

    result = None
    if not (image.requires_grad and torch.is_grad_enabled()):
        result = if_trusted("drawings", image.device, None, matches, partial(by_kernel, whitened, image))
    return drawings.with_plain_drawings(whitened, image, settings) if result is None else result


def _by_kernels(planes: Tensor) -> Tensor:
    images, count, height, width = planes.shape
    out = planes.new_empty(planes.shape)
    if (side := _square_side(height, width)) > SMALL_SIDE:
        return _in_stages(planes.contiguous(), out)
    tables = _square_tables(height, width, planes.device), _ring_table(height, width, planes.device)
    arguments = planes, *planes.stride(), height, width, *tables, out, count, side, PRECISION
    _start("whiten_small", images, *arguments, num_warps=4 if side < SMALL_SIDE else 16)
    return out


def _in_stages(planes: Tensor, out: Tensor) -> Tensor:
    """The products are in float64, as they round differently in another batch."""
    images, count, height, width = planes.shape
    tables = adaptive.tables_for(planes, torch.float64)
    down, across = (dct_matrix(length, False, torch.float64, planes.device) for length in (height, width))
    x = torch.empty_like(planes, dtype=torch.float64)
    likeness = planes.new_empty(images)
    _start("to_opponent", images, planes, height * width, x, likeness, count, BLOCK)

    differences = F.conv2d(x.view(-1, 1, height, width), _fourth_difference(planes.device))
    differences = torch.linalg.vector_norm(differences, 1, (1, 2, 3))
    spectrum = down.T @ (x @ across)
    power = adaptive.ring_power(spectrum, tables)
    gains = torch.empty_like(power)
    rings = _ring_table(height, width, planes.device)
    _start("ring_gains", images, power, differences, (height - 2) * (width - 2), likeness, rings, gains, count)

    spectrum *= adaptive.at_full_size((gains @ tables.from_rings) * tables.usual_gains, tables)
    _start("from_opponent", images, ((down @ spectrum) @ across.T).contiguous(), height * width, out, count, BLOCK)
    return out


def _square_side(height: int, width: int) -> int:
    """A power of 2, and at least what Triton's matrix product needs."""
    return max(16, 2 ** (max(height, width) - 1).bit_length())


@cached_tables
def _square_tables(height: int, width: int, device: torch.device) -> Tensor:
    tables = adaptive.tables_for(torch.empty(0, 3, height, width, device=CPU), torch.float64)
    planes = [dct_matrix(length, True, torch.float64, CPU) for length in (height, width)]
    planes += [torch.eye(length, device=CPU).diff(2, 0) for length in (height, width)]
    planes += [each.view(height, width) for each in (*tables.usual_gains[:2], *tables.ring_means.T, *tables.from_rings)]
    side = _square_side(height, width)
    padded = [F.pad(each.float(), (0, side - each.shape[1], 0, side - each.shape[0])) for each in planes]
    return torch.stack(padded).to(device)


@cached_tables
def _ring_table(height: int, width: int, device: torch.device) -> Tensor:
    tables = adaptive.tables_for(torch.empty(0, 1, height, width, device=CPU), torch.float32)
    rows = tables.finest_mean, tables.typical_power, tables.reference_mean, tables.occupied, tables.usual_ring_gains
    return F.pad(torch.stack([row.flatten().float() for row in rows]), (0, 16 - len(adaptive.RINGS))).to(device)


@cached_tables
def _fourth_difference(device: torch.device) -> Tensor:
    return torch.tensor([[[[1, -2, 1], [-2, 4, -2], [1, -2, 1]]]], dtype=torch.float64, device=device)


def _matches(count: int, side: int, device: torch.device) -> bool:
    """On a smooth image, a sparse one and a flat one, which do not fill the square."""
    random = torch.Generator().manual_seed(0)
    noise = torch.rand(count, side // 2 + 1, side // 2 + 3, generator=random, dtype=torch.float32, device=CPU)
    images = torch.stack([(noise - 0.5).cumsum(1).cumsum(2), noise**16, noise**0])
    expected = adaptive.whiten_planes(images, 2, torch.float64)
    return bool((_by_kernels(images.to(device)).cpu() - expected).abs().amax() <= TOLERANCE)
