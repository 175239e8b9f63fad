"""What ties a new pretrained network to the one before it."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from dct_encode import SpikingNetwork
from dct_encode.training.ann import QuantizedResNet

VALIDATION_IMAGES = 2000  # The last of the training set. No pretrained network has learned from them.
KERNEL_NORM = 1.0  # Of each output channel: about where Muon and its weight decay hold them.


@torch.no_grad()
def take_weights(ann: QuantizedResNet, net: SpikingNetwork, images: Tensor) -> None:
    """Give the ANN a converted network's weights, with each bias and scale moved back into its batch norm."""
    layers = net.named_layers()

    def unfold(block: nn.Module, inputs: tuple[Tensor]) -> None:
        conv, norm = block.children()
        folded = sources[block]
        current = folded(inputs[0])
        conv.weight.copy_(KERNEL_NORM * nn.functional.normalize(folded.weight.flatten(1)).view_as(conv.weight))
        norm.weight.copy_(current.std((0, 2, 3)))
        norm.bias.copy_(current.mean((0, 2, 3)))

    # In the spiking network a spike is worth 1, and in the ANN its threshold.
    for name, layer in layers.items():
        if name != "stem.0" and isinstance(layer, nn.Conv2d | nn.Linear):
            layer.weight /= ann.lif.threshold
    sources = {block: layers[f"{name}.0"] for name, block in ann.named_modules() if isinstance(block, nn.Sequential)}
    hooks = [block.register_forward_pre_hook(unfold) for block in sources]
    ann.train()(net.encoder(images).mean(0))
    for hook in hooks:
        hook.remove()
    ann.last.load_state_dict(layers["last"].state_dict())
