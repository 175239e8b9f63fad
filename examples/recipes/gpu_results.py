"""Run the recipes that need a GPU side by side, and gather their records. The same command resumes them.

make gpu-results DATA=data

Their settings are first guesses, as no GPU has run them.
"""

import argparse
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

HERE = Path(__file__).parent
FULL_WIDTH = (
    "--short --narrow-epochs 0 --ann-lr 0.02 --ann-batch-size 256 --no-rate-gradient --snn-batch-size 32 "
    "--snn-lr 1e-3 --framework-images 2000"
)
VGG = f"reproduce.py {FULL_WIDTH} --preset"
PRETRAIN = "pretrain.py --batch-size 512 --cropped-epochs 0 --distorted-epochs 300 --spiking-epochs 8"
STUDY = "few_steps.py --network resnet18 --batch-size 512 --epochs 60 --bfloat16 --compile --robustness --encoders"

# Each run's data set and command.
RUNS = {
    "vgg13-tinyimagenet": ("tinyimagenet", f"{VGG} vgg13-tinyimagenet --ann-epochs 60 --snn-images 50000"),
    "vgg11-cifar100": ("cifar100", f"{VGG} vgg11-cifar100 --ann-epochs 60 --snn-images 25000"),
    "vgg9-cifar10": ("cifar10", f"{VGG} vgg9-cifar10 --ann-epochs 40 --snn-images 25000"),
    "pretrained-cifar10": ("cifar10", f"{PRETRAIN} cifar10"),
    "pretrained-cifar100": ("cifar100", f"{PRETRAIN} cifar100"),
    "resnet18-auto": ("cifar10", f"{STUDY} auto"),
    "resnet18-rate": ("cifar10", f"{STUDY} rate:2"),
    "resnet18-delta-sigma": ("cifar10", f"{STUDY} delta-sigma:1.5"),
    "resnet18-analog": ("cifar10", f"{STUDY} analog"),
}
TINY = {
    "reproduce.py": "--width 0.04 --steps 16 --ann-epochs 1 --ann-batch-size 64 --snn-images 32 --no-compile",
    "pretrain.py": "--widths 3 4 4 8 --batch-size 64 --distorted-epochs 1 --spiking-epochs 1",
    "few_steps.py": "--epochs 1 --batch-size 64 --no-compile",
}


def run(name: str, args: argparse.Namespace) -> bool:
    """Whether it ended well. Its output goes to a log."""
    data, command = RUNS[name]
    script, *options = command.split()
    options += TINY[script].split() if args.tiny else []
    options += ["--record", str(args.out / "records" / "resnet18.jsonl")] if script == "few_steps.py" else []
    places = "--data", args.data / f"{data}.npz", "--device", args.device, "--out", args.out / name
    with (args.out / f"{name}.log").open("a", encoding="utf-8") as log:
        launcher = shlex.split(args.launcher) or [sys.executable]
        done = subprocess.run([*launcher, HERE / script, *options, *places], stdout=log, stderr=log, check=False)
    for record in (args.out / name).glob(f"{name}.json"):
        shutil.copy(record, args.out / "records")
    print(f"{name}: {f'failed, see {log.name}' if done.returncode else 'done'}", flush=True)
    return not done.returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path("data"), help="has cifar10, cifar100 and tinyimagenet.npz")
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--jobs", type=int, default=4, help="how many run at once")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--tiny", action="store_true", help="only try them, on tiny networks")
    parser.add_argument("--launcher", default="", help="a command in place of python")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu-results"))
    args = parser.parse_args()
    if not args.tiny and (args.device == "cpu" or not torch.accelerator.is_available()):
        parser.error("these runs would take days without a GPU; to try them, add --tiny --device cpu")
    for file in sorted({args.data / f"{RUNS[name][0]}.npz" for name in args.only}):
        if not file.exists():
            parser.error(f"{file} is missing; it needs x_train, y_train, x_test and y_test, with uint8 [N, H, W, 3]")
    (args.out / "records").mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(args.jobs) as pool:
        results = list(pool.map(lambda name: run(name, args), args.only))
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
