"""The paper's whole method, with the spiking network in SpikingJelly.

python examples/vgg_spikingjelly.py --preset quick
torchrun --nproc-per-node 2 examples/vgg_spikingjelly.py --preset vgg9-cifar10
"""

from common.paper.arguments import from_command_line
from dct_encode.adapters import spikingjelly as dct_sj


def main() -> None:
    paper = from_command_line(__doc__, "spikingjelly")

    # 1. Train an ANN without biases or batch norm, on the images as the encoder lays them out.
    ann = paper.train_ann()

    # 2. Copy its weights, and balance the thresholds layer by layer.
    net = paper.convert(ann)

    # 3. Put in SpikingJelly's neurons, and fine-tune with surrogate gradients.
    snn = dct_sj.from_network(net)
    paper.finetune(snn)

    # 4. Measure accuracy and energy.
    paper.evaluate("snn", snn)
    paper.report_energy(snn)


if __name__ == "__main__":
    main()
