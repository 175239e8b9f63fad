"""Check an installed package's kernels against plain torch. It needs nothing but the package."""

import warnings

import torch

import dct_encode

warnings.filterwarnings("error", ".*without its C kernels")
torch.manual_seed(0)
images = torch.rand(16, 3, 32, 32)
assert dct_encode.spikegen(images, 16).equal(dct_encode.spikegen(images, 16, fused=False))

net = dct_encode.quantize(dct_encode.models.pretrained("cifar10"), images, progress=False)
with torch.no_grad():
    by_kernels = net(images)
    for layer in net.layers:
        layer.fused = False
    assert net(images).equal(by_kernels)
