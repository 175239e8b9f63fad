"""The scripts, run as a user runs them."""

import json
import re
import shutil
import subprocess
import sys
import time
import wave
from itertools import product

import numpy as np
import pytest
import torch
from helpers import ROOT, python, script
from PIL import Image

import dct_encode

pytestmark = pytest.mark.slow
long = pytest.mark.long

EXAMPLES = ROOT / "examples"
RECIPES = EXAMPLES / "recipes"
REPRODUCE = RECIPES / "reproduce.py"


def options(**values):
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items()]


def dataset(folder, size, classes=10, count=32):
    pixels = np.random.default_rng(0).integers(0, 256, (count, size, size, 3), dtype=np.uint8)
    labels = (classes - 1 - np.arange(count)) % classes
    np.savez(folder / "data.npz", x_train=pixels, y_train=labels, x_test=pixels[:5], y_test=labels[:5])
    return folder / "data.npz"


@pytest.fixture
def tiny(tmp_path):
    sizes = {"width": 0.06, "steps": 16, "ann_epochs": 2, "ann_batch_size": 8, "snn_batch_size": 8}
    return options(preset="reduced", data=dataset(tmp_path, 8), **sizes)


def on_two_ranks(*command):
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    python("-m", "torch.distributed.run", *loopback, *command, GLOO_SOCKET_IFNAME="lo")


def result(folder, name="finetuned"):
    return dct_encode.load(folder / f"{name}.safetensors").state_dict()


def metrics(folder):
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]


@long
def test_a_killed_run_resumes_to_the_same_result(tiny, tmp_path):
    command = [REPRODUCE, *tiny, "--snn-epochs=6", "--checkpoint-seconds=0"]
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    script(*command, "--out", whole)
    with subprocess.Popen([sys.executable, *command, "--out", broken], stderr=subprocess.DEVNULL) as run:
        while not (broken / "snn.pt").exists() and run.poll() is None:
            time.sleep(0.01)
        run.kill()
    assert torch.load(broken / "snn.pt")["step"] < 24
    script(*command, "--out", broken)
    torch.testing.assert_close(result(broken), result(whole), atol=0, rtol=0)
    assert metrics(broken) == metrics(whole)
    with pytest.raises(AssertionError, match="another seed"):
        script(*command, "--out", broken, "--seed=1")


@pytest.mark.parametrize("framework", ["snntorch", "spikingjelly"])
@long
def test_two_ranks_equal_one(tiny, tmp_path, framework):
    command = [REPRODUCE, f"--framework={framework}", *tiny, "--no-dropout"]
    one, two = tmp_path / "one", tmp_path / "two"
    script(*command, "--out", one)
    on_two_ranks(*command, "--out", two)
    torch.testing.assert_close(result(two, "converted"), result(one, "converted"), atol=1e-5, rtol=1e-4)
    # A weight's last bit can move a spike, so one rank fine-tunes again, from the very file that two started from.
    shutil.copy(two / "converted.safetensors", one)
    (one / "snn.pt").unlink()
    script(*command, "--out", one)
    for key, start in result(one, "converted").items():
        if key.endswith("weight"):
            assert (result(two)[key] - result(one)[key]).norm() < 0.05 * (result(one)[key] - start).norm()


@pytest.mark.parametrize(
    ("preset", "framework", "size", "classes", "extra"),
    [
        ("vgg9-cifar10", "snntorch", 32, 10, ["--from-scratch"]),
        ("vgg11-cifar100", "spikingjelly", 32, 100, []),
        ("vgg13-tinyimagenet", "snntorch", 64, 200, []),
    ],
)
@long
def test_each_full_size_preset_takes_real_steps(tmp_path, preset, framework, size, classes, extra):
    short = options(ann_epochs=1, snn_epochs=1, ann_batch_size=2, snn_batch_size=1, calibration_images=1, test_images=1)
    source = dataset(tmp_path, size, classes, count=2)
    script(REPRODUCE, f"--framework={framework}", *options(preset=preset, data=source, out=tmp_path), *short, *extra)
    assert (tmp_path / "ann.pt").exists() != bool(extra)
    # Weight decay alone would move the weights, but only towards zero.
    before, after = result(tmp_path, "converted"), result(tmp_path)
    weights = [key for key in before if key.endswith("weight")]
    assert all((after[key].abs() > before[key].abs() + 1e-4).any() for key in weights)
    assert after[weights[-1]].shape == (classes, 4096)
    for file in (*tmp_path.glob("*.pt"), *tmp_path.glob("*.safetensors")):
        file.unlink()  # About a gigabyte.


@pytest.fixture
def short(tmp_path):
    sizes = {"width": 0.06, "narrow_epochs": 1, "ann_epochs": 2, "ann_batch_size": 8, "snn_batch_size": 8}
    return [*options(preset="vgg5-cifar10", data=dataset(tmp_path, 16), **sizes), "--short", "--no-compile"]


@long
def test_the_short_recipe_writes_its_record_on_two_ranks(short, tmp_path):
    on_two_ranks(REPRODUCE, *short, "--out", tmp_path)
    record = json.loads((tmp_path / "vgg5-cifar10.json").read_text())
    assert record["command"].startswith("torchrun --nproc-per-node 2")
    assert list(record["accuracy"]) == ["ann", "converted", "finetuned", "snntorch", "spikingjelly"]
    assert [line["stage"] for line in record["learning_curve"]] == ["narrow", "ann", "ann", "snn"]
    with np.load(tmp_path / "data.npz") as arrays:
        images = torch.from_numpy(arrays["x_test"]).permute(0, 3, 1, 2) / 255 * 2 - 1
        batches = [(images, torch.from_numpy(arrays["y_test"]))]
    net = dct_encode.load(tmp_path / "finetuned.safetensors")
    assert record["accuracy_per_step"] == dct_encode.analysis.accuracy_per_step(net, batches)
    assert record["energy_ratio"] == pytest.approx(dct_encode.analysis.energy(net, batches).ratio)
    script(RECIPES / "paper_figures.py", tmp_path / "vgg5-cifar10.json", "--out", tmp_path)
    assert (tmp_path / "vgg5-cifar10.png").stat().st_size > 1000


@long
def test_tinyimagenet_is_standardised_and_measured_at_more_steps(tmp_path):
    sizes = options(data=dataset(tmp_path, 64), width=0.02, narrow_epochs=0, ann_epochs=1, framework_images=2)
    batches = options(ann_batch_size=8, widened_images=8, snn_batch_size=4, snn_images=4, out=tmp_path)
    script(REPRODUCE, "--preset=vgg13-tinyimagenet", "--short", "--no-compile", *sizes, *batches)
    record = json.loads((tmp_path / "vgg13-tinyimagenet.json").read_text())
    assert (record["test_images"], record["framework_images"]) == (5, 2)
    assert torch.load(tmp_path / "ann.pt")["step"] > 1  # Nothing was widened, so it learns on all images.
    assert [len(line["per_step"]) for line in metrics(tmp_path) if line["stage"] == "125 steps"] == [125]
    with np.load(tmp_path / "data.npz") as arrays:
        standardised = (arrays["x_test"] / 255 - (0.480, 0.448, 0.398)) / (0.277, 0.269, 0.282)
        test = [(torch.tensor(standardised).permute(0, 3, 1, 2).float(), torch.from_numpy(arrays["y_test"]))]
    report = dct_encode.analysis.energy(dct_encode.load(tmp_path / "finetuned.safetensors"), test)
    assert record["energy_ratio"] == pytest.approx(report.ratio, rel=1e-3)


@long
def test_the_vgg11_learns_on_growing_images_and_is_measured_on_all(tmp_path):
    sizes = options(
        data=dataset(tmp_path, 16, classes=2), width=1 / 32, narrow_epochs=3, framework_images=2, out=tmp_path
    )
    batches = options(ann_batch_size=8, widened_images=8, snn_batch_size=4, snn_images=4)
    on_two_ranks(REPRODUCE, "--preset=vgg11-cifar100", "--short", "--no-compile", *sizes, *batches)
    record = json.loads((tmp_path / "vgg11-cifar100.json").read_text())
    assert [line["stage"] for line in record["learning_curve"]] == ["narrow-1", "narrow-2", "narrow-3", "ann", "snn"]
    assert torch.load(tmp_path / "ann.pt")["step"] == 1
    with np.load(tmp_path / "data.npz") as arrays:
        images = torch.from_numpy(arrays["x_test"]).permute(0, 3, 1, 2) / 255 * 2 - 1
        labels = torch.from_numpy(arrays["y_test"])
    net = dct_encode.load(tmp_path / "finetuned.safetensors")
    assert record["accuracy_per_step"] == dct_encode.analysis.accuracy_per_step(net, [(images, labels)])
    assert record["accuracy"]["finetuned, first images"] == dct_encode.evaluate(net, [(images[:2], labels[:2])])
    assert record["accuracy"]["finetuned, first images"] != record["accuracy"]["finetuned"]


@pytest.mark.parametrize(
    ("framework", "gradient"), [("snntorch", []), ("spikingjelly", []), ("snntorch", ["--rate-gradient"])]
)
def test_the_short_recipe_trains_in_a_framework(short, tmp_path, framework, gradient):
    script(REPRODUCE, f"--framework={framework}", *short, *gradient, "--out", tmp_path)
    before, after = result(tmp_path, "converted"), result(tmp_path)
    assert not any(after[key].equal(before[key]) for key in before if key.endswith("weight"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--short", "--from-scratch"], "not part of"), (["--preset=reduced", "--narrow-epochs=1"], "add --short")],
)
def test_a_flag_of_the_other_recipe_is_refused(tmp_path, flags, message):
    with pytest.raises(AssertionError, match=message):
        script(REPRODUCE, *flags, "--out", tmp_path)


def test_crops_must_leave_the_linear_layers_their_features(short, tmp_path):
    with pytest.raises(AssertionError, match="Use --narrow-size 0"):
        script(REPRODUCE, *short, "--narrow-size=12", "--out", tmp_path)


@long
def test_the_demo(tmp_path):
    printed = script(EXAMPLES / "quickstart.py", cwd=tmp_path)
    rate, ours = (
        np.array(re.findall(rf"(?:{names}) +([\d.]+)% \S+ +([\d.]+)% \S+ +([\d.]+)%", printed), float)
        for names in (r"spikegen\.rate|PoissonEncoder", r"dct_encode\.spikegen|DCTEncoder")
    )
    assert ours.shape == rate.shape == (2, 3)
    assert ours[:, 0].min() >= 90
    assert (ours[:, 1:] > rate[:, 1:]).all()
    assert (tmp_path / "runs" / "build_up.png").stat().st_size > 1000


@pytest.mark.parametrize("framework", ["snntorch", "spikingjelly"])
@long
def test_a_vgg_lesson_learns_to_tell_red_from_blue(tmp_path, framework):
    labels = np.arange(256) % 2
    pixels = np.random.default_rng(0).integers(0, 100, (256, 8, 8, 3), dtype=np.uint8)
    pixels[np.arange(256), ..., 2 * labels] += 150
    np.savez(tmp_path / "data.npz", x_train=pixels, y_train=labels, x_test=pixels[:32], y_test=labels[:32])
    sizes = options(data=tmp_path / "data.npz", width=0.06, steps=32, ann_epochs=8, snn_images=64)
    printed = script(EXAMPLES / f"vgg_{framework}.py", *sizes)
    assert min(float(re.search(rf"{stage}: ([\d.]+)%", printed)[1]) for stage in ("ANN", "fine-tuned")) > 90


@long
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_compiled_program_names_a_picture(tmp_path):
    for name, index in product(("lines", "columns"), range(40)):
        stripes = np.random.default_rng(index).integers(0, 256, (40, 1), dtype=np.uint8).repeat(40, 1)
        (tmp_path / "photos" / name).mkdir(parents=True, exist_ok=True)
        Image.fromarray(stripes if name == "lines" else stripes.T).save(tmp_path / "photos" / name / f"{index}.png")
    printed = script(EXAMPLES / "to_a_chip.py", "photos", "photos/lines/3.png", "--epochs=5", cwd=tmp_path)
    assert "The program says lines, and the library lines." in printed
    assert (tmp_path / "runs" / "chip" / "net.nir").exists()


def test_every_contender_at_few_steps_trains_and_is_reported(tmp_path):
    record, source = tmp_path / "record.jsonl", dataset(tmp_path, 16, count=150)
    script(RECIPES / "few_steps.py", *options(data=source, epochs=1, out=tmp_path, record=record), "--robustness")
    assert [len(line["test"]) for line in metrics(tmp_path / "data-2-1-0") if "test" in line] == [2] * 9
    (rate,) = (line for line in map(json.loads, record.read_text().splitlines()) if line["encoder"] == "rate")
    best_on_validation = rate | {"gain": 2, "validation": [0, 101], "test": [1, 2], "input_spikes": 7}
    second_seed = best_on_validation | {"seed": 1, "validation": [0, -200], "test": [3, 4]}
    record.write_text(record.read_text() + "\n".join(map(json.dumps, (second_seed, best_on_validation))))
    printed = script(RECIPES / "few_steps_report.py", record, "--out", tmp_path)
    assert "| rate | 2 | 2 | 2.0 | 3.0 ± 1.4 | 7 |" in printed
    assert "| 3.0 ± 1.4 (2) |" in printed
    assert "| input | clean | noise | blur | JPEG | contrast | brightness |" in printed
    assert "| delta-sigma, filtered |" in printed
    assert (tmp_path / "data-2-1.png").exists()


@long
def test_pretraining_from_nothing(tmp_path):
    stages = options(cropped_epochs=1, distorted_epochs=1, spiking_epochs=1, batch_size=200)
    sizes = [*options(data=dataset(tmp_path, 32, count=230), out=tmp_path), "--widths", "3", "6", "16", "32"]
    python(RECIPES / "pretrain.py", "cifar10", *stages, *sizes, TORCHDYNAMO_DISABLE="1")
    record = json.loads((tmp_path / "pretrained-cifar10.json").read_text())
    assert set(record["accuracy"].values()) == {record["accuracy_per_step"][3]}
    assert dct_encode.load(tmp_path / "cifar10.safetensors").classes[-1] == "truck"
    assert [line["stage"] for line in record["learning_curve"]] == ["cropped", "whole", "spiking"]
    checkpoints = [torch.load(tmp_path / f"{stage}.pt") for stage in ("cropped", "whole")]
    kernels = [name for name in checkpoints[0]["model"] if name.endswith("weight.original")]
    assert not any(torch.equal(checkpoints[0]["model"][name], checkpoints[1]["model"][name]) for name in kernels)
    for checkpoint in checkpoints:  # Weight decay alone would also move the kernels.
        momenta = [state["momentum_buffer"] for state in checkpoint["optimizers"][0]["state"].values()]
        assert sum(bool(momentum.any()) for momentum in momenta) == len(kernels) > 0


def test_early_exit_is_measured_for_each_rule(tmp_path):
    rules = ["--margins", "0", "1000", "--confidences", "1"]
    printed = script(RECIPES / "early_exit.py", "cifar10", "--data", dataset(tmp_path, 32), *rules)
    found = re.findall(r"(\w+ \d+): [\d.]+% in ([\d.]+) steps", printed)
    assert found == [("margin 0", "1.00"), ("margin 1000", "4.00"), ("confidence 1", "4.00")]


@long
def test_the_studies_write_their_tables_and_plots(tmp_path):
    sizes = options(data=dataset(tmp_path, 8), train_images=16, width=0.06, ann_epochs=1, out=tmp_path)
    script(RECIPES / "studies.py", "bases", "blocks", "encoders", "frequencies", "baselines", *sizes)
    assert "| random | orthonormal | pca | dct |" in (tmp_path / "bases-data.md").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("*-data.png"))) == 5
    script(RECIPES / "studies.py", "encoders", *sizes, "--seeds", "0", "1")
    rows = json.loads((tmp_path / "encoders-data.json").read_text())
    assert json.loads((tmp_path / "studies-data.json").read_text())["encoders"] == rows
    assert [(row["series"], len(row["accuracy"])) for row in rows] == [("DCT", 2), ("Poisson", 2)] * 3


@long
def test_the_shipped_network_classifies_cifar10(tmp_path):
    weights, unpack = EXAMPLES / "weights" / "cifar10.safetensors", ROOT.parent / "shared" / "cifar10" / "unpack.py"
    assert weights.stat().st_size < 8e6
    assert dct_encode.load(weights).encoder.num_steps == 16
    if not unpack.exists():
        pytest.skip("CIFAR-10 is not distributed with this project")
    python(unpack, tmp_path / "cifar10.npz")
    printed = script(
        RECIPES / "cifar10_headline.py",
        "measure",
        *options(data=tmp_path / "cifar10.npz", neurons="dct_encode", test_images=200),
    )
    assert float(re.search(r"16 steps, dct_encode: ([\d.]+)%", printed)[1]) > 85
    assert float(re.search(r"energy ratio ([\d.]+)", printed)[1]) > 1.52


@long
def test_the_spoken_digits_lesson_tells_two_tones_apart(tmp_path):
    for digit, take in product(range(2), range(30)):
        with wave.open(str(tmp_path / f"{digit}_tone_{take}.wav"), "w") as file:
            file.setparams((1, 2, 8000, 0, "NONE", ""))
            file.writeframes((50 * np.sin(np.arange(3000 + 50 * take) * (0.2 + digit) + take)).astype("<i2").tobytes())
    printed = script(EXAMPLES / "spoken_digits.py", tmp_path, "--epochs=30", "--out", tmp_path / "out")
    assert "In 8 bits: 100.0%" in printed
    assert "the library's answer for 10 of 10 clips" in printed
