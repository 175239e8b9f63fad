import warnings

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision import datasets, transforms, tv_tensors
from torchvision.transforms import v2

from dct_encode import DCTEncoder, collate_time_first, spikegen

HWC = np.random.default_rng(0).integers(0, 256, (6, 9, 3), dtype=np.uint8)
BYTES = torch.from_numpy(HWC).permute(2, 0, 1)
CLEAN = BYTES / 255
PICTURE = Image.fromarray(HWC)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    **{
        mode: (PICTURE.convert(mode), transforms.ToTensor()(PICTURE.convert(mode)))
        for mode in ("L", "RGB", "RGBA", "1")
    },
    "palette": (PICTURE.convert("P"), transforms.ToTensor()(PICTURE.convert("P").convert("RGB"))),
    "16-bit": (Image.fromarray(HWC[..., 0].astype(np.uint16) * 257), CLEAN[:1]),
    "big-endian": (HWC.astype(">u2") * np.array(257, ">u2"), CLEAN),
    "H,W,C": (HWC, CLEAN),
    "N,H,W,C": (HWC[None], CLEAN[None]),
    "C,H,W array": (CLEAN.numpy(), CLEAN),
    "read-only": (read_only(HWC), CLEAN),
    "negative strides": (HWC[::-1, :, ::-1], CLEAN.flip(0, 1)),
    "uint8": (BYTES, CLEAN),
    "bool": (BYTES > 99, (BYTES > 99).float()),
    "tv_tensor": (tv_tensors.Image(BYTES), CLEAN),
    "channels last": (CLEAN[None].contiguous(memory_format=torch.channels_last), CLEAN[None].contiguous()),
    "strided": (CLEAN[:, ::2, ::3], CLEAN[:, ::2, ::3].contiguous()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoder", [DCTEncoder(16), DCTEncoder.paper(8)], ids=["default", "paper"])
def test_each_form_equals_the_clean_tensor(form, encoder):
    given, clean = FORMS[form]
    spikes = encoder(given)
    assert (type(spikes), spikes.dtype) == (torch.Tensor, torch.float32)
    assert spikes.equal(encoder(clean))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_accumulates_in_float32(images, dtype):
    spikes = DCTEncoder(48)(images.to(dtype))
    assert spikes.dtype == dtype
    assert spikes.float().equal(DCTEncoder(48)(images.to(dtype).float()))


def test_double_agrees_with_float(images):
    assert (DCTEncoder(16)(images.double()) != DCTEncoder(16)(images)).float().mean() < 1e-4


def test_empty_batch():
    assert DCTEncoder.paper()(torch.empty(0, 3, 8, 8)).shape == (48, 0, 3, 12, 12)
    assert len(spikegen(torch.empty(0, 1, 4, 4), 10**9)) == 10**9


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (np.zeros((3, 8, 3)), ValueError, "ambiguous"),
        (torch.ones(1, 4, 4, dtype=torch.long), TypeError, "full scale"),
        (Image.new("I", (4, 4)), TypeError, "full scale"),
        ([CLEAN, CLEAN], TypeError, "list"),
        (torch.tensor(0.5), ValueError, "shape"),
        (torch.empty(1, 0, 4), ValueError, "at least one pixel"),
        *((torch.tensor([0.0, float(bad)]), ValueError, "NaN or infinity") for bad in ("nan", "inf", "-inf")),
    ],
)
def test_unusable_input(data, error, message):
    with pytest.raises(error, match=message):
        DCTEncoder(4)(data)


@pytest.mark.parametrize(("scale", "advice"), [(2.5, "calibrate"), (255, "divide them by 255")])
def test_saturation_warns_once(images, scale, advice):
    for encode in (DCTEncoder(16), lambda x: spikegen(x, 13)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            [encode(images.abs() * scale * (1 + call / 100)) for call in range(3)]
        assert [advice in str(each.message) for each in caught] == [True]


def test_calibration_cures_saturation(images):
    encoder = DCTEncoder(64, schedule="progressive").calibrate(images * 2.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (encoder.decode(encoder(images * 2.5)) - images * 2.5).abs().mean() < 0.03
    with pytest.raises(ValueError, match=r"up to 2\.5.*reaches 255"):
        encoder(images * 255)


@pytest.mark.parametrize(
    ("pipeline", "context"),
    [
        (transforms.Compose([transforms.ToTensor(), DCTEncoder(4)]), "fork"),
        (v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True), DCTEncoder(4)]), "spawn"),
    ],
)
def test_compose_in_dataloader_workers(pipeline, context):
    plain = datasets.FakeData(5, (3, 8, 8))
    expected = torch.stack([DCTEncoder(4)(picture) for picture, _ in plain], 1)
    data = datasets.FakeData(5, (3, 8, 8), transform=pipeline)
    loader = DataLoader(data, 3, num_workers=1, collate_fn=collate_time_first, multiprocessing_context=context)
    spikes, labels = zip(*loader, strict=True)
    assert torch.cat(spikes, 1).equal(expected)
    assert torch.cat(labels).tolist() == [label for _, label in plain]
