import pytest
import torch
import torch.nn.functional as F
from helpers import small_ann
from PIL import Image
from torch import nn

import dct_encode
from dct_encode import analysis, models
from dct_encode.adapters import spikingjelly as dct_sj


@pytest.fixture
def pixels(photos):
    return (photos[::7] * 255).round().byte()


def picture(pixels):
    return Image.fromarray(pixels.permute(1, 2, 0).numpy())


def test_every_form_of_a_picture_gets_the_answer_of_a_plain_call(pixels, tmp_path):
    net = models.pretrained("cifar100")
    expected = [net.classes[index] for index in net(pixels / 255 * 2 - 1).argmax(1)]
    assert len(set(expected)) > 2
    paths = [tmp_path / f"{index}.png" for index in range(len(pixels))]
    for path, each in zip(paths, pixels, strict=True):
        picture(each).save(path)
    for form in (pixels, pixels.numpy(), list(pixels), pixels / 255 * 2 - 1, paths, map(picture, pixels)):
        assert net.classify(form) == expected
    assert net.classify(str(paths[0])) == net.classify(picture(pixels[0]).convert("RGBA")) == expected[:1]
    assert net.classify([]) == []


def test_the_middle_of_a_large_picture_is_resized_and_a_file_keeps_the_size(pixels, tmp_path):
    dct_encode.save(models.pretrained("cifar10"), tmp_path / "net.safetensors")
    net, seen = dct_encode.load(tmp_path / "net.safetensors"), []
    net.register_forward_pre_hook(lambda net, inputs: seen.append(inputs[0]))
    large = F.pad(pixels[0].repeat_interleave(7, 1).repeat_interleave(7, 2), (50, 50))
    turned = picture(large).rotate(90, expand=True)
    exif = turned.getexif()
    exif[274] = 6
    turned.save(tmp_path / "turned.png", exif=exif)
    net.classify([picture(large), tmp_path / "turned.png"])
    assert seen[0][0].equal(seen[0][1])
    assert (seen[0][0] - (pixels[0] / 127.5 - 1)).abs().mean() < 0.03


@pytest.mark.filterwarnings("ignore:The converted network")
def test_a_converted_network_scales_pictures_as_its_calibration_images_were():
    pixels = torch.randint(256, (40, 3, 8, 8), dtype=torch.uint8)
    images = (pixels / 255 - torch.tensor([0.5, 0.4, 0.3])[:, None, None]) / 0.25
    net = dct_encode.convert(small_ann(), images, progress=False)
    torch.testing.assert_close(net.encoder.ann_input(pixels), images, atol=1e-5, rtol=0)
    assert net.classify(pixels) == [str(index) for index in net(images).argmax(1).tolist()]
    with pytest.raises(ValueError, match="does not know how pixels were scaled"):
        dct_encode.convert(small_ann(), torch.randn(40, 3, 8, 8), progress=False).classify(pixels)


def test_what_is_no_picture_is_refused(tmp_path):
    net = models.pretrained("cifar10")
    (tmp_path / "notes.jpg").write_text("text")
    with pytest.raises(ValueError, match=r"notes\.jpg is not an image"):
        net.classify(tmp_path / "notes.jpg")
    with pytest.raises(FileNotFoundError):
        net.classify(tmp_path / "missing.jpg")
    with pytest.raises(ValueError, match=r"net\.classify"):
        net(Image.new("RGB", (32, 32)))


class Analog(nn.Module):
    num_steps = 16

    def forward(self, images):
        return images.expand(self.num_steps, *images.shape)


def test_another_encoder_can_stand_in_a_network_but_not_in_its_file(net, images, tmp_path):
    net.encoder = Analog()
    state, total = None, 0
    for _ in range(16):
        output, state = net.step(images, state)
        total = total + output
    torch.testing.assert_close(net(images), total / 16)
    assert analysis.energy(net, images).synaptic_ops > 0
    with pytest.raises(ValueError, match="encoder of type Analog"):
        dct_encode.save(net, tmp_path / "net.safetensors")
    net.encoder = nn.Identity()
    with pytest.raises(ValueError, match="must give spikes"):
        net(images)


def test_a_pretrained_network_resizes_at_every_entry(pixels):
    net, large = models.pretrained("cifar10"), F.interpolate(pixels[:6] / 127.5 - 1, 96, mode="bicubic")
    logits = net(F.interpolate(large, 32, mode="bilinear", antialias=True))
    assert net(large).equal(logits)
    assert net.classify(large) == [net.classes[index] for index in logits.argmax(1)]
    assert dct_encode.evaluate(net, (large, logits.argmax(1))) == 1
    assert net.encoder(large).shape == (4, 6, 3, 32, 32)


@pytest.mark.filterwarnings("ignore:The converted network", "error:.*(pixels|input)")
@pytest.mark.parametrize("shape", [(3, 8, 8), (192,)])
@pytest.mark.parametrize(("least", "black", "white"), [(0, -1, 1), (130, -1, 1), (0, 0, 255), (30, 0, 1)])
def test_integer_pixels_get_the_stored_scale_at_every_entry(shape, least, black, white):
    pixels = torch.randint(least, 256, (40, *shape), dtype=torch.uint8)
    images = black + pixels / 255 * (white - black)
    ann = nn.Sequential(nn.Flatten(), nn.Linear(192, 16), nn.ReLU(), nn.Linear(16, 4))
    net = dct_encode.convert(ann, images, anytime=True)
    labels = net(images).argmax(1)
    entries = [
        net,
        net.outputs,
        net.encoder,
        lambda x: list(map(int, net.classify(x))),
        dct_sj.from_network(net),
        lambda x: next(net.encoder.stream(x)),
        lambda x: dct_encode.evaluate(net, (x, labels)),
        lambda x: analysis.early_exit(net, x),
        lambda x: analysis.energy(net, x).spikes,
        lambda x: dct_encode.quantize(net, x, bits=4)(x),
        lambda x: dct_encode.finetune(net, [(x, labels)], lr=0),
    ]
    for entry in entries:
        found, expected = entry(pixels), entry(images)
        torch.testing.assert_close(found, expected)


def test_the_top_classes_come_with_their_probabilities(net, images):
    net.classes = list("abcd")
    chances, indices = net(images).softmax(1).topk(3)
    answers = net.classify(images, top=3)
    assert [[name for name, _ in each] for each in answers] == [["abcd"[i] for i in row] for row in indices]
    torch.testing.assert_close(torch.tensor([[chance for _, chance in each] for each in answers]), chances)
    assert len(net.classify(images[0], top=9)[0]) == 4
