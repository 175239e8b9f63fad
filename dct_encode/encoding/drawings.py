"""The last step of `whiten="auto"`: a drawing on a plain ground, such as a handwritten digit, is sent as it is.

Its strokes are edges already, and whitening would only make the ground fire. The rule counts values and ignores their
places, so it also holds for a picture that was flattened.
"""

import torch
from torch import Tensor

from .adaptive import ROUNDING_EPSILONS, TINY, as_planes
from .settings import Settings, is_colour

GROUND_WIDTH = 0.21  # The ground is the values within this share of the range from one end. No 8-bit level is a tie.
LEAST_GROUND = 0.65  # With a smaller share of the values on the ground, an image is whitened.
GROUND_FADE = 0.1  # With this much more, it is sent as it is.
PLAIN_GROUND = 0.02  # The mean deviation of a plain ground. At twice that, it is a dark or bright part of a photograph.


def applies_to(image: Tensor, settings: Settings) -> bool:
    """Whether this step is taken. Colour images are always whitened."""
    return settings.adaptive and settings.plain_drawings and not is_colour(image, settings)


def with_plain_drawings(whitened: Tensor, image: Tensor, settings: Settings) -> Tensor:
    """`whitened`, with each drawing among the images in its place. Its ground is 0, and its ink reaches 1 or -1."""
    values = as_planes(image, settings).flatten(1)
    low = values.detach().amin(1, keepdim=True)
    high = values.detach().amax(1, keepdim=True)
    is_flat = high - low <= ROUNDING_EPSILONS * torch.finfo(values.dtype).eps * torch.maximum(-low, high)
    x = (values - low) / torch.where(is_flat, torch.inf, high - low)

    is_dark = (x < 0.5).to(x.dtype).mean(1, keepdim=True) > 0.5
    is_ground = (torch.where(is_dark, x, 1 - x) < GROUND_WIDTH).to(x.dtype)
    ground_share = is_ground.mean(1, keepdim=True)
    ground = (x * is_ground).mean(1, keepdim=True) / ground_share.clamp(min=TINY)
    drawing = (x - ground) / torch.maximum(ground, 1 - ground)

    deviation = ((x - ground).abs() * is_ground).mean(1, keepdim=True) / ground_share.clamp(min=TINY)
    likeness = ((ground_share - LEAST_GROUND) / GROUND_FADE).clamp(0, 1) * (2 - deviation / PLAIN_GROUND).clamp(0, 1)
    return (likeness * drawing + (1 - likeness) * whitened.reshape(values.shape)).reshape(image.shape)
