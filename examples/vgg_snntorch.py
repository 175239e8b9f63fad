"""The paper's whole method, with the spiking network in snnTorch.

python examples/vgg_snntorch.py --preset quick
torchrun --nproc-per-node 2 examples/vgg_snntorch.py --preset vgg9-cifar10
"""

import torch
from snntorch import utils
from torch import Tensor, nn

from common.paper.arguments import from_command_line
from dct_encode import SpikingNetwork
from dct_encode.adapters import snntorch as dct_snn


class SpikingVGG(nn.Module):
    """The network as snnTorch code runs one: `Leaky` neurons that hold their state, and a loop over the steps."""

    def __init__(self, net: SpikingNetwork) -> None:
        super().__init__()
        self.encoder = net.encoder
        self.layers = dct_snn.to_native(net)

    def forward(self, images: Tensor) -> Tensor:
        utils.reset(self.layers)
        outputs = [self.layers(spikes) for spikes in self.encoder(images)]
        return torch.stack(outputs).mean(0)


def main() -> None:
    paper = from_command_line(__doc__, "snntorch")

    # 1. Train an ANN without biases or batch norm, on the images as the encoder lays them out.
    ann = paper.train_ann()

    # 2. Copy its weights, and balance the thresholds layer by layer.
    net = paper.convert(ann)

    # 3. Put in snnTorch's neurons, and fine-tune with surrogate gradients.
    snn = dct_snn.from_network(net)
    paper.finetune(snn)

    # 4. Measure its accuracy as an ordinary snnTorch module, and its energy.
    paper.evaluate("snn", SpikingVGG(snn))
    paper.report_energy(snn)


if __name__ == "__main__":
    main()
