"""From WAV files to a C program that listens to its standard input and names spoken digits.

git clone https://github.com/Jakobovski/free-spoken-digit-dataset
python examples/spoken_digits.py free-spoken-digit-dataset/recordings

The Free Spoken Digit Dataset (CC BY-SA 4.0) has 3,000 recordings of six speakers, at 8 kHz. Takes 0 to 4 of each
speaker and digit are its test set, so the network knows these voices. You need a C compiler.
"""

from __future__ import annotations

import argparse
import subprocess
import wave
from pathlib import Path

import numpy as np
import snntorch as snn
import torch
from torch import Tensor, nn

import dct_encode
from dct_encode.adapters import snntorch as dct_snn

SAMPLE_RATE = 8000
CLIP = 6144  # Samples: three quarters of a second.
TEST_TAKES = 5
NAMES = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


def read_clip(path: Path) -> Tensor:
    """A recording as the 16-bit integers that a microphone gives, cut or filled up with silence to `CLIP` samples."""
    with wave.open(str(path)) as file:
        if (file.getnchannels(), file.getsampwidth(), file.getframerate()) != (1, 2, SAMPLE_RATE):
            raise ValueError(f"{path} is not 16-bit mono at 8 kHz, as the data set's recordings are. Convert it.")
        samples = torch.tensor(np.frombuffer(file.readframes(CLIP), "<i2"))
    return nn.functional.pad(samples, (0, CLIP - len(samples)))


def read_split(folder: Path, is_test: bool) -> tuple[Tensor, Tensor]:
    """The clips [N, CLIP] and their digits, from files named <digit>_<speaker>_<take>.wav."""
    takes = {path: path.stem.rpartition("_")[2] for path in sorted(folder.glob("[0-9]_*_*.wav"))}
    paths = [path for path, take in takes.items() if take.isdecimal() and (int(take) < TEST_TAKES) == is_test]
    if not paths:
        raise FileNotFoundError(f"{folder} lacks files like 7_jackson_0.wav and 7_jackson_5.wav. Pass the recordings.")
    return torch.stack([read_clip(path) for path in paths]), torch.tensor([int(path.name[0]) for path in paths])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the C and the program")
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    train = read_split(args.recordings, is_test=False)
    test = read_split(args.recordings, is_test=True)

    # 1. The encoder learns how loud the recordings are. It then gives 24 spike trains, with a step every 32 ms.
    encoder = dct_encode.SoundEncoder(SAMPLE_RATE).calibrate(train)

    # 2. Build an ordinary snnTorch network for those spikes. Once imported, it trains several times as fast.
    module = nn.Sequential(
        nn.Linear(encoder.features, 96),
        snn.Leaky(0.9, init_hidden=True),
        nn.Linear(96, 96),
        snn.Leaky(0.9, init_hidden=True),
        nn.Linear(96, len(NAMES)),
    )
    net = dct_snn.from_native(module, encoder, train).to(args.device)
    net.classes = NAMES
    dct_encode.finetune(net, train, args.epochs, lr=1e-2, schedule="one-cycle")
    print(f"In floats: {dct_encode.evaluate(net, test):.1%}")

    # 3. Round it to 8 bits, and write it as C, with its encoder.
    small = dct_encode.quantize(net, train)
    print(f"In 8 bits: {dct_encode.evaluate(small, test):.1%}")
    print(dct_encode.export.to_c(small, args.out, name="ear", images=test), "in a step")

    # 4. Compile it with listen.c, and play it the test clips, one after the other.
    program = (args.out / "listen").resolve()
    sources = [Path(__file__).with_name("listen.c"), args.out / "ear.c"]
    subprocess.run(["cc", "-O2", f"-DCLIP={CLIP}", "-I", args.out, *sources, "-lm", "-o", program], check=True)
    heard = subprocess.run(program, input=test[0].numpy().tobytes(), capture_output=True, check=True).stdout.decode()
    same = sum(word == name for word, name in zip(heard.split(), small.classify(test[0]), strict=True))
    print(f"The C program gives the library's answer for {same} of {len(test[0])} clips.")
    print(f"To hear a microphone on Linux: arecord -t raw -f S16_LE -r {SAMPLE_RATE} | {program}")


if __name__ == "__main__":
    main()
