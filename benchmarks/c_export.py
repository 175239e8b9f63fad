"""The exported C beside the library: answers on all test images, and time for one image.

PYTHONPATH=examples/recipes python benchmarks/c_export.py cifar10
"""

import argparse
import ctypes
import subprocess
import tempfile

import torch
from measure import median_ms

import dct_encode
from common import data

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", help=data.SOURCES)
parser.add_argument("--bits", type=int, default=8)
args = parser.parse_args()
torch.set_grad_enabled(False)
train, test = data.load(args.data)
net = dct_encode.quantize(dct_encode.models.pretrained("cifar10"), train.pixels[:512], args.bits)
with tempfile.TemporaryDirectory() as folder:
    print(dct_encode.export.to_c(net, folder, images=train.pixels[:64]))
    subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", "net.c", "-lm"], cwd=folder, check=True)
    classify = ctypes.CDLL(f"{folder}/a.out").net_classify
pixels = test.pixels.movedim(1, -1).contiguous()


def in_c(count: int) -> list[int]:
    """The classes of the first images."""
    return [classify(ctypes.c_void_p(image.data_ptr())) for image in pixels[:count]]


contenders = {"C": lambda: in_c(20), "library": lambda: [net(image[None]) for image in test.pixels[:20]]}
answers = {
    "C": torch.tensor(in_c(len(test))),
    "library": torch.cat([net(batch).argmax(1) for batch in test.pixels.split(100)]),
}
for name, milliseconds in median_ms(contenders, rounds=11).items():
    print(f"{name}: {(answers[name] == test.labels).float().mean():.2%}, {milliseconds / 20:.2f} ms for an image")
print(f"the same answer for {(answers['C'] == answers['library']).float().mean():.2%}")
