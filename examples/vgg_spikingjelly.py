"""The paper's whole method, with the spiking network in SpikingJelly.

python examples/vgg_spikingjelly.py --preset reduced
torchrun --nproc-per-node 2 examples/vgg_spikingjelly.py --preset vgg9-cifar10
"""

import dct_encode
from common.paper.reproduction import Reproduction, parse_arguments
from dct_encode.adapters import spikingjelly as dct_sj


def main() -> None:
    paper = Reproduction(*parse_arguments(__doc__, "spikingjelly"))

    # 1. Train an ANN without biases or batch norm, on the images as the encoder lays them out.
    ann = paper.train_ann()

    # 2. Copy its weights, and balance the thresholds layer by layer.
    images = paper.calibration_images
    net = paper.convert_once(lambda: dct_encode.convert(ann, images, paper.encoder, "paper", samples=len(images)))

    # 3. Put in SpikingJelly's neurons, and fine-tune with surrogate gradients.
    snn = dct_sj.from_network(net)
    paper.finetune(snn)

    # 4. Measure accuracy and energy.
    paper.evaluate("snn", snn)
    paper.report_energy(snn)


if __name__ == "__main__":
    main()
