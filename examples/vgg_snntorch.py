"""The paper's whole method, with the spiking network in snnTorch.

python examples/vgg_snntorch.py --preset reduced
torchrun --nproc-per-node 2 examples/vgg_snntorch.py --preset vgg9-cifar10
"""

import dct_encode
from common.reproduction import Reproduction, parse_arguments
from dct_encode.adapters import snntorch as dct_snn


def main() -> None:
    paper = Reproduction(*parse_arguments(__doc__, "snntorch"))
    ann = paper.train_ann()
    # The paper's recipe copies the weights and balances the thresholds, layer by layer.
    images = paper.calibration_images
    net = paper.convert_once(lambda: dct_encode.convert(ann, images, paper.encoder, "paper", samples=len(images)))
    snn = dct_snn.from_network(net)
    paper.finetune(snn)
    paper.evaluate("snn", snn)
    paper.report_energy(snn)


if __name__ == "__main__":
    main()
