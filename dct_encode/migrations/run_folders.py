"""Run folders of releases 0.3.0 and 0.4.0's `fit`."""

import zlib
from pathlib import Path
from typing import Any

from ..training.ann import QuantizedResNet
from ..training.fit import EARLIER_RUNS, Conventions
from ..training.images import Form, LabelledImages, form_of
from .state_dicts import before_loading


def _resume_fit(folder: Path, conventions: Conventions) -> Conventions:
    """Such a run goes on with the choices that its release made, and is known by what it noted of its data."""
    path = folder / "settings.json"
    text = path.read_bytes() if path.is_file() and any(folder.glob("*.pt")) else b""
    if b'"augment"' not in text or b'"plain_drawings"' in text:
        return conventions
    conventions = conventions._replace(plain_drawings=False)
    if b'"layers"' in text:  # 0.4.0
        return conventions
    return conventions._replace(
        whiten=conventions.whiten or "auto", choose_form=_form_of_first_images, identify=_checksum
    )


def _form_of_first_images(dataset: Any, first: list[Any], size: tuple[int, int] | None) -> Form:
    """Pictures of several sizes, and large ones, became squares."""
    return form_of(first, size, keeps_aspect_ratio=False)


def _checksum(data: LabelledImages, *unused: Any) -> dict[str, Any]:
    some = data.stored[:: 1 + len(data.stored) // 16].contiguous()
    return {"data": zlib.crc32(some.numpy().tobytes(), zlib.crc32(data.labels.numpy().tobytes()))}


@before_loading(QuantizedResNet)
def _rename_activation(ann: QuantizedResNet, state: dict[str, Any], prefix: str) -> None:
    if f"{prefix}fire.threshold" in state:
        state[f"{prefix}lif.threshold"] = state.pop(f"{prefix}fire.threshold")


EARLIER_RUNS.append(_resume_fit)
