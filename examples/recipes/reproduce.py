"""Train one of the paper's networks, measure it in both frameworks, and keep a record.

python examples/recipes/reproduce.py --preset quick
python examples/recipes/reproduce.py --preset vgg9-cifar10 --short
torchrun --nproc-per-node 2 examples/recipes/reproduce.py --preset vgg9-cifar10 --framework snntorch
"""

import dct_encode
from common.paper import record
from common.paper.arguments import from_command_line
from common.paper.frameworks import ADAPTERS


def main() -> None:
    paper, framework = from_command_line(__doc__)

    # 1. Train the ANN, copy its weights, and balance the thresholds.
    net = paper.convert(paper.train_ann())
    record.measure("converted", paper, net)

    # 2. Fine-tune with surrogate gradients.
    paper.finetune(ADAPTERS[framework].from_network(net) if framework else net)
    paper.run.wait_for_all_ranks()
    net = dct_encode.load(paper.run.folder / "finetuned.safetensors").to(paper.run.device)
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
