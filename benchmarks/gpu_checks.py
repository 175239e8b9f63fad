"""What users do, on an accelerator and on the CPU. Each check gives a cell for the table of `gpu.py`."""

import copy
import tempfile
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dct_encode
from dct_encode import LIF, DCTEncoder
from dct_encode.neuron.phase import PhaseNeuron
from dct_encode.neuron.signed import SignedIF

MAX_TIES = 1e-3  # The share of spikes that may differ from the CPU's, where matrix products round otherwise.
MAX_ERROR = 0.2  # Of the logits. TF32 and autocast move some spikes.
HUGE = 2**31 + 2**10
HUGE_BYTES = 24e9


def verdict(is_right: bool, found: str) -> str:
    """The cell."""
    return f"{'right' if is_right else 'FAILED'}: {found}"


def logit_error(found: Tensor, expected: Tensor) -> float:
    """The median over the images, as a share of the logits' size."""
    return float(((found.detach().cpu().float() - expected).norm(dim=1) / expected.norm(dim=1)).median())


def close_logits(found: Tensor, expected: Tensor) -> str:
    """The cell for them."""
    error = logit_error(found, expected.detach())
    return verdict(error < MAX_ERROR, f"logits off by {error:.1e}")


def small_ann() -> nn.Module:
    """Untrained."""
    torch.manual_seed(0)
    return nn.Sequential(
        *(nn.Conv2d(3, 8, 4, 4), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU(), nn.Flatten(), nn.Linear(144, 10))
    )


def stripes() -> tuple[Tensor, Tensor]:
    """Noisy images [3, 8, 8] of horizontal and of vertical stripes."""
    torch.manual_seed(0)
    labels = torch.arange(128) % 2
    lines = torch.rand(128, 1, 8, 1).expand(-1, 3, 8, 8)
    return 0.9 * torch.where(labels.view(-1, 1, 1, 1) > 0, lines, lines.mT) + 0.1 * torch.rand(128, 3, 8, 8), labels


def neurons(images: Tensor, device: torch.device) -> str:
    """Each kind against its step function on the same device."""
    thresholds = torch.rand(6) + 0.5
    layers = [LIF(thresholds, learn_threshold=True, learn_leak=True), LIF(delay=True, reset="zero")]
    wrong = 0
    error = 0.0
    for layer in (*layers, SignedIF(thresholds), PhaseNeuron(thresholds[:, None, None], torch.zeros(()), 1, 6)):
        layer.to(device)
        for dtype in (torch.float32, torch.float16):
            x = torch.randn(9, 3, 11, 13, 6).movedim(-1, 2).to(device, dtype).requires_grad_()
            results = []
            for fused in (True, False):
                layer.fused = fused
                spikes = layer(x)
                gradient = torch.autograd.grad(spikes, x, x.detach().flip(0))[0] if spikes.requires_grad else 0 * x
                results.append((spikes.detach().cpu(), gradient.detach().cpu().float()))
            (spikes, gradient), (expected, expected_gradient) = results
            wrong += int((spikes != expected).sum())
            error = max(error, float((gradient - expected_gradient).norm() / expected_gradient.norm().clamp(min=1e-12)))
    return verdict(not wrong and error < 2e-3, f"{wrong} spikes differ; gradients off by {error:.1e}")


def encoders(images: Tensor, device: torch.device) -> str:
    """Small, grey and large images take different kernels."""
    auto = DCTEncoder(4, whiten="auto")
    cases = [(DCTEncoder(16), images), (DCTEncoder.paper(), images), (auto, images), (auto, images[:, :1])]
    cases.append((auto, F.interpolate(images[:2], 96, mode="bicubic")))
    share = max(float((encoder(x.to(device)).cpu() != encoder(x)).float().mean()) for encoder, x in cases)
    return verdict(share < MAX_TIES, f"at most {share:.1e} of the spikes differ")


@torch.no_grad()
def pretrained(images: Tensor, device: torch.device, autocast: bool) -> str:
    """Its logits."""
    net = dct_encode.models.pretrained("cifar10")
    expected = net(images)
    with torch.autocast(device.type, enabled=autocast):
        return close_logits(net.to(device)(images.to(device)), expected)


def conversion(images: Tensor, device: torch.device, recipe: str) -> str:
    """It must follow the ANN about as well as one on the CPU."""
    ann = small_ann()
    errors = []
    for place in (torch.device("cpu"), device):
        net = dct_encode.convert(copy.deepcopy(ann).to(place), images.to(place), recipe=recipe, progress=False)
        errors.append(logit_error(net(images.to(place)), ann(images).detach()))
    return verdict(errors[1] < 2 * errors[0] + 0.01, f"off the ANN by {errors[1]:.3f}, on the CPU {errors[0]:.3f}")


def quantised(images: Tensor, device: torch.device) -> str:
    """From the same spikes, the logits must be identical."""
    net = dct_encode.convert(small_ann(), images, recipe="calibrated", progress=False)
    net = dct_encode.quantize(net.to(device), images.to(device), progress=False)
    found = net(images.to(device)).cpu()
    wrong = int((found != net.cpu()(images)).sum())
    return verdict(not wrong, f"{wrong} logits differ")


def fitting(images: Tensor, device: torch.device) -> str:
    """It must learn an easy task."""
    data = stripes()
    accuracy = dct_encode.evaluate(dct_encode.fit(data, 2, 3, device=device, progress=False), data, progress=False)
    return verdict(accuracy > 0.9, f"{accuracy:.0%} on stripes")


def finetuning(images: Tensor, device: torch.device) -> str:
    """The loss must fall as on the CPU."""
    net = dct_encode.convert(small_ann(), images, recipe="calibrated", progress=False)
    data = [(images, torch.arange(len(images)) % 10)] * 3
    found, expected = (
        dct_encode.finetune(copy.deepcopy(net).to(place), data, epochs=2, progress=False)[-1]
        for place in (device, "cpu")
    )
    return verdict(abs(found - expected) < 0.1 * expected, f"loss {found:.3f}, on the CPU {expected:.3f}")


def onnx_export(images: Tensor, device: torch.device) -> str:
    """Exported on the device, and run by onnxruntime."""
    import onnxruntime

    net = dct_encode.convert(small_ann(), images, DCTEncoder(4, whiten="auto"), progress=False)
    expected = net(images).detach()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "net.onnx"
        torch.onnx.export(net.to(device), (images.to(device),), path, input_names=["images"], verbose=False)
        (found,) = onnxruntime.InferenceSession(path).run(None, {"images": images.contiguous().numpy()})
    return close_logits(torch.from_numpy(found), expected)


@torch.no_grad()
def cuda_graph(images: Tensor, device: torch.device) -> str:
    """Captured on some images, and replayed on others."""
    if device.type != "cuda":
        return "skipped: it needs CUDA"
    net = dct_encode.models.pretrained("cifar10")
    expected = net(images.flip(3))
    x = images.to(device)
    net.to(device)(x)  # The first call uploads tables, and checks the kernels.
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        logits = net(x)
    x.copy_(images.flip(3))
    graph.replay()
    return close_logits(logits, expected)


@torch.no_grad()
def huge_layer(images: Tensor, device: torch.device) -> str:
    """Indices must not wrap around."""
    if device.type != "cuda" or torch.cuda.mem_get_info(device)[0] < HUGE_BYTES:
        return f"skipped: it needs CUDA and {HUGE_BYTES / 1e9:.0f} GB"
    x = torch.zeros(1, 1, HUGE, dtype=torch.float16, device=device)
    end = (2 * torch.rand(1, 1, 2**11)).half()
    x[..., -end.numel() :] = end.to(device)
    spikes = LIF().to(device)(x)
    is_right = spikes[..., -end.numel() :].cpu().equal(LIF()(end)) and not spikes[..., : -end.numel()].any()
    return verdict(is_right, f"{HUGE:,} neurons")


CHECKS = {
    "neurons": neurons,
    "encoders": encoders,
    "pretrained network": partial(pretrained, autocast=False),
    "the same under autocast": partial(pretrained, autocast=True),
    "calibrated conversion": partial(conversion, recipe="calibrated"),
    "phase-coded conversion": partial(conversion, recipe="phase"),
    "quantize": quantised,
    "fit": fitting,
    "finetune": finetuning,
    "ONNX export": onnx_export,
    "CUDA graph": cuda_graph,
    "more than 2^31 values": huge_layer,
}
