"""Train one of the paper's networks on this library's fast layers, measure it in both frameworks, and keep a record.

python examples/reproduce.py --preset quick
python examples/reproduce.py --preset vgg9-cifar10 --short
"""

from common.paper import record
from common.paper.arguments import from_command_line


def main() -> None:
    paper = from_command_line(__doc__, "reproduce", default="quick")

    # 1. Train the ANN, copy its weights, and balance the thresholds.
    net = paper.convert(paper.train_ann())
    record.measure("converted", paper, net)

    # 2. Fine-tune with surrogate gradients.
    paper.finetune(net)
    record.measure_on_all("finetuned", paper, net)
    record.measure_with_more_steps(paper, net)

    # 3. Measure the same weights on each framework's neurons.
    record.measure_in("snntorch", paper, net)
    record.measure_in("spikingjelly", paper, net)
    record.measure_frequencies(paper, net)
    paper.report_energy(net, record.ENERGY_IMAGES)
    record.write(paper)


if __name__ == "__main__":
    main()
