"""Small models of timm and transformers, built from their configurations."""

import pytest
import torch
import torch.nn.functional as F
from helpers import logit_error, python

import dct_encode
from dct_encode import analysis, convert, evaluate, finetune, load, save

timm = pytest.importorskip("timm")
transformers = pytest.importorskip("transformers")

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The converted network")]

NAMES = {0: "cat", 1: "dog", 2: "eel"}
ATTENTION = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 16, "patch_size": 4}
STAGES = {"hidden_sizes": [8, 16], "depths": [1, 1]}
CONFIGURATIONS = {
    "resnet": STAGES | {"embedding_size": 8},
    "vit": ATTENTION | {"intermediate_size": 32},
    "dinov2": ATTENTION,
    "convnext": STAGES | {"num_stages": 2, "layer_scale_init_value": 1.0},
    "convnextv2": STAGES | {"num_stages": 2},
}


def from_transformers(name, **options):
    config = transformers.AutoConfig.for_model(name, id2label=NAMES, initializer_range=0.2, **CONFIGURATIONS[name])
    return transformers.AutoModelForImageClassification.from_config(config, **options).eval()


@pytest.mark.parametrize(
    ("name", "options"), [*((name, {}) for name in CONFIGURATIONS), ("vit", {"attn_implementation": "eager"})], ids=str
)
@torch.no_grad()
def test_transformers_models_follow_their_anns(name, options, tmp_path):
    ann, (seen, unseen) = from_transformers(name, **options), torch.randn(2, 32, 3, 16, 16)
    save(convert(ann, seen, recipe="phase", progress=False), tmp_path / "net")
    assert logit_error(load(tmp_path / "net")(pixel_values=unseen).logits, ann(unseen).logits) < 0.12


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("test_vit", {"img_size": 32}),
        ("test_convnext", {"ls_init_value": 1.0}),
        ("test_efficientnet_gn", {}),
        ("test_resnet", {}),
    ],
)
@torch.no_grad()
def test_timms_models_follow_their_anns(name, options):
    ann, (seen, unseen) = timm.create_model(name, num_classes=10, **options), torch.randn(2, 64, 3, 32, 32)
    for module in ann.modules():
        module.momentum = 1.0
    ann(seen)
    assert logit_error(convert(ann.eval(), seen, recipe="phase", progress=False)(unseen), ann(unseen)) < 0.12


@pytest.mark.parametrize("recipe", ["calibrated", "phase"])
def test_a_hugging_face_model_works_from_end_to_end(recipe, tmp_path):
    ann, x = from_transformers("resnet"), torch.randn(24, 3, 16, 16)
    save(convert(ann, [{"pixel_values": x}], recipe=recipe), tmp_path / "net")
    net = load(tmp_path / "net")
    output = net(**{"pixel_values": x})
    assert output.logits is output["logits"] is output[0]
    assert net.classes == list(NAMES.values())
    batches = [{"pixel_values": x, "labels": output.logits.argmax(1)}]
    assert evaluate(net, batches) == analysis.accuracy_per_step(net, batches)[-1] == 1
    assert evaluate(ann, batches) > 0.8
    torch.testing.assert_close(analysis.early_exit(net, x, confidence=1)[0], output.logits, atol=0.02, rtol=0)
    trained = ann if recipe == "phase" else net
    for options in ({"teacher": from_transformers("resnet")}, {"loss": F.cross_entropy}):
        first, *_, last = finetune(trained, [(x, torch.arange(24) % 3)], 5, lr=0.01, **options)
        assert last < first


def test_the_saved_network_needs_no_transformers(tmp_path):
    net = dct_encode.convert(from_transformers("vit"), torch.randn(8, 3, 16, 16), recipe="phase")
    save(net, tmp_path / "net")
    code = """
import sys, torch, dct_encode
sys.modules["transformers"] = None
net = dct_encode.load(sys.argv[1])
print(net.classes[net(pixel_values=torch.ones(1, 3, 16, 16)).logits.argmax()])
"""
    assert python("-c", code, tmp_path / "net").strip() == NAMES[int(net(torch.ones(1, 3, 16, 16)).logits.argmax())]
