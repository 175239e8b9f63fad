"""Networks in float32 and at 8 bits, beside SpikingJelly's and onnxruntime's runs of the float network."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import onnxruntime
import peers
import torch
import trained
import workloads
from measure import Work, median_ms
from networks import COMPILED, EAGER
from rows import Row, at_least, at_most
from torch import Tensor, nn

import dct_encode


@torch.no_grad()
def small_networks(source: str | None, compile: bool) -> Iterator[Row]:
    """The pretrained and the 16-step network."""
    images, _ = trained.photographs(source, 16)
    pretrained = dct_encode.models.pretrained("cifar10")
    for title, net, batch, float_target, integer_target in (
        ('`pretrained("cifar10")`, batch 16', pretrained, images, 4, 6),
        ('`pretrained("cifar10")`, batch 1', pretrained, images[:1], None, 4),
        ("16-step network, batch 16", dct_encode.load(trained.SHIPPED), images, None, 9),
    ):
        torch.compiler.reset()
        kinds = EAGER + COMPILED[:1] * compile
        contenders: dict[str, Work] = {kind: partial(workloads.contender(kind, net)[1], batch) for kind in kinds}
        contenders["onnxruntime"] = in_onnxruntime(net, batch)
        contenders["one ANN pass"] = partial(peers.as_ann(net), batch.contiguous(memory_format=torch.channels_last))
        contenders["float32"] = partial(net, batch)
        contenders["8 bits"] = partial(dct_encode.quantize(net, images, progress=False), batch)
        times = median_ms(contenders, rounds=9, calls=8 if len(batch) == 1 else 3)
        eager = min(EAGER, key=times.__getitem__)
        yield at_least(f"{title}, float32", times["float32"], eager, times[eager], float_target)
        for peer in (eager, *kinds[len(EAGER) :], "onnxruntime"):
            yield at_least(
                f"{title}, 8 bits", times["8 bits"], peer, times[peer], integer_target if peer == eager else None
            )
        passes = 2 if net is not pretrained else None
        yield at_most(f"{title}, 8 bits", times["8 bits"], "one ANN pass", times["one ANN pass"], passes)


@torch.no_grad()
def resnet18(folder: Path | None) -> Iterator[Row]:
    """timm's trained ResNet-18, which is downloaded, on the images of `phase.py`. Without a folder, no rows."""
    if folder is None:
        return
    import phase

    name = "timm/resnet18.a1_in1k"
    ann = phase.load_model(name)
    train, test = (phase.imagenet(folder / split) for split in ("train", "val"))
    net = dct_encode.convert(ann, phase.batches(train, name), recipe="phase", progress=False)
    batch = next(phase.batches(test[:8], name))
    contenders = {
        "ANN": partial(_with_norms_folded(ann), batch.contiguous(memory_format=torch.channels_last)),
        "float32": partial(net, batch),
        "8 bits": partial(dct_encode.quantize(net, batch, progress=False), batch),
    }
    times = median_ms(contenders, rounds=7)
    for kind, target in (("float32", 4), ("8 bits", 2)):
        yield at_most(f"phase-coded ResNet-18, batch 8, {kind}", times[kind], "one ANN pass", times["ANN"], target)


def in_onnxruntime(net: nn.Module, images: Tensor) -> Work:
    """With as many threads as torch has. They sleep between calls, or they would slow the next contender."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        torch.onnx.export(net, (images,), Path(folder) / "net.onnx", verbose=False, external_data=False)
        session = onnxruntime.InferenceSession(Path(folder) / "net.onnx", options)
    return partial(session.run, None, {session.get_inputs()[0].name: images.contiguous().numpy()})


def _with_norms_folded(ann: nn.Module) -> nn.Module:
    from torch.fx.experimental.optimization import fuse

    return fuse(ann).to(memory_format=torch.channels_last)
