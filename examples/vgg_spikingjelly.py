"""The paper's whole method, with the spiking network in SpikingJelly.

python examples/vgg_spikingjelly.py --preset quick
torchrun --nproc-per-node 2 examples/vgg_spikingjelly.py --preset vgg9-cifar10
"""

from spikingjelly.activation_based import functional
from torch import Tensor, nn

from common.paper.arguments import from_command_line
from dct_encode import SpikingNetwork
from dct_encode.adapters import spikingjelly as dct_sj


class SpikingVGG(nn.Module):
    """The network as SpikingJelly code runs one: every layer takes all steps at once, and is reset for each batch."""

    def __init__(self, net: SpikingNetwork) -> None:
        super().__init__()
        self.layers = nn.Sequential(dct_sj.DCTEncoder(net.encoder, repeated=False), dct_sj.to_native(net))
        functional.set_step_mode(self.layers, "m")

    def forward(self, images: Tensor) -> Tensor:
        functional.reset_net(self.layers)
        return self.layers(images).mean(0)


def main() -> None:
    paper = from_command_line(__doc__, "spikingjelly")

    # 1. Train an ANN without biases or batch norm, on the images as the encoder lays them out.
    ann = paper.train_ann()

    # 2. Copy its weights, and balance the thresholds layer by layer.
    net = paper.convert(ann)

    # 3. Put in SpikingJelly's neurons, and fine-tune with surrogate gradients.
    snn = dct_sj.from_network(net)
    paper.finetune(snn)

    # 4. Measure its accuracy as an ordinary SpikingJelly module, and its energy.
    paper.evaluate("snn", SpikingVGG(snn))
    paper.report_energy(snn)


if __name__ == "__main__":
    main()
