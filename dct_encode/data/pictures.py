"""The one reader of picture files and PIL images."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

EXIF_ORIENTATION = 274
UPRIGHT = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_270",
    7: "TRANSVERSE",
    8: "ROTATE_90",
}


def is_picture(value: Any) -> bool:
    """Whether it is a path or a PIL image."""
    return not isinstance(value, Tensor) and (isinstance(value, str | os.PathLike) or hasattr(value, "getbands"))


def picture_files(folder: Path) -> list[Path]:
    """Those in the folder and below it, in order. Hidden files and folders are left out."""
    pillow = _pillow()
    suffixes = {suffix for suffix, kind in pillow.registered_extensions().items() if kind in pillow.OPEN}
    suffixes |= {".heic", ".heif"}  # They need a plugin, and must not be passed over without a word.
    paths = []
    for root, subfolders, names in os.walk(folder, followlinks=True):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        paths += [Path(root, name) for name in sorted(names) if not name.startswith(".")]
    return [path for path in paths if path.suffix.lower() in suffixes]


def open_picture(picture: Any) -> Any:
    """A path or PIL image as an upright, opaque PIL image. An 8-bit file becomes RGB, as in torchvision.

    Deeper grey pictures keep their depth: 16 bits as "I;16", and signed integers and floats as "F".
    """
    pillow = _pillow()
    is_file = isinstance(picture, str | os.PathLike)
    try:
        with pillow.open(Path(picture).expanduser()) if is_file else nullcontext(picture) as image:
            image.load()
            orientation = image.getexif().get(EXIF_ORIENTATION)
    except FileNotFoundError:
        raise
    except (OSError, SyntaxError, ValueError, pillow.DecompressionBombError) as error:
        name = getattr(picture, "filename", picture)
        raise ValueError(
            f"{name} is not an image file that Pillow can read ({error}). Replace or remove it."
        ) from error

    if image.mode == "F" or (image.mode == "I" and image.format not in ("PNG", "PPM")):  # Those two hold 16 bits.
        plain = image.convert("F")
    elif image.mode.startswith("I"):
        plain = _opaque_16_bit(image)
    else:
        is_grey = image.mode in ("1", "L", "LA") and not is_file
        plain = _opaque(image).convert("L" if is_grey else "RGB")
    plain.info = {}  # So that a second reading changes nothing.
    # `ImageOps.exif_transpose` also writes the other tags back, and fails on one of the wrong type.
    return plain.transpose(pillow.Transpose[UPRIGHT[orientation]]) if orientation in UPRIGHT else plain


def _opaque(image: Any) -> Any:
    """On white or on black, whichever is farther from the mean of what is visible."""
    from PIL import Image, ImageStat

    if not image.has_transparency_data:
        return image
    image = image.convert("RGBA")
    is_light = ImageStat.Stat(image.convert("L"), image.getchannel("A")).mean[0] > 255 / 2
    return Image.alpha_composite(Image.new("RGBA", image.size, "black" if is_light else "white"), image)


def _opaque_16_bit(image: Any) -> Any:
    """The same for a colour key. Pillow's own conversions clip these values to 255."""
    pixels = np.array(image, np.uint16)
    visible = pixels != image.info.get("transparency", -1)
    is_light = visible.any() and pixels[visible].mean() > 65535 / 2
    pixels[~visible] = 0 if is_light else 65535
    return _pillow().fromarray(pixels)


def _pillow() -> Any:
    try:
        from PIL import Image
    except ImportError as error:
        raise ImportError("Reading image files needs Pillow: pip install pillow") from error
    return Image
