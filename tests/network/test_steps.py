import pytest
import torch
from helpers import gradients, small_ann

from dct_encode import DCTEncoder, convert


@pytest.mark.parametrize("recipe", ["calibrated", "paper"])
def test_steps_outputs_and_logits_agree(images, recipe):
    net = convert(small_ann(), images, DCTEncoder(16), recipe)
    outputs, state, steps = net.outputs(images), None, []
    for spikes in net.encoder(images).to(torch.int8):
        output, state = net.step(spikes, state)
        steps.append(output)
    torch.testing.assert_close(torch.stack(steps), outputs)
    torch.testing.assert_close(outputs.mean(0), net(images))
    weights = list(net.parameters())
    torch.testing.assert_close(
        gradients(torch.stack(steps), weights), gradients(outputs, weights), atol=1e-3, rtol=1e-3
    )


def test_a_state_can_be_used_twice_but_not_for_another_batch(net, images):
    frame = torch.randint(3, images.shape)
    _, state = net.step(frame)
    assert net.step(frame, state)[0].equal(net.step(frame, state)[0])
    with pytest.raises(ValueError, match="state=None"):
        net.step(frame[:1], state)
    with pytest.raises(ValueError, match="one step"):
        net.step(frame[None])
