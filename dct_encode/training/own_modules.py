"""Run a user's own spiking module from rest and through all steps, whichever form it has."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..conversion.forms import Form, calls_of, find_form, neurons_of, picked, silent_output
from ..encoding.base import Encoder, as_encoder
from ..encoding.units import deferred_checks
from ..network.graph import is_repeated
from ..network.module import SpikingNetwork, with_encoder
from ..network.running import answers_so_far
from ..neuron.foreign import reset_all
from ..torch_utils.modules import mode, tensors_in


def as_classifier(net: nn.Module, encoder: Any, output: int | str | None) -> nn.Module:
    """A module from a batch to its logits. It shares all parameters with `net`."""
    if not isinstance(net, nn.Module):
        raise TypeError(f"Expected a torch.nn.Module, but got a {type(net).__name__}.")
    if isinstance(net, SpikingNetwork) and output is None:
        return net if encoder is None else with_encoder(net, encoder)
    has_steps = neurons_of(net) or any(hasattr(layer, "steps_given") for layer in net.modules())
    if isinstance(net, SpikingNetwork) or (not has_steps and (encoder is not None or output is not None)):
        raise ValueError("encoder and output are for a module of snnTorch's or SpikingJelly's neurons. Leave them out.")
    return OwnModule(net, encoder, output) if has_steps else net


class OwnModule(nn.Module):
    """A batch [N, ...] -> the module's output, averaged over the steps if it gives one for each."""

    def __init__(self, module: nn.Module, encoder: Any, output: int | str | None) -> None:
        super().__init__()
        self.module = module
        self.encoder = None if encoder is None else as_encoder(getattr(encoder, "encoder", encoder))
        self.output = output
        self.training = module.training
        self.gives_raw_output = False  # For a loss that takes whatever the module returns.
        self._form: Form | None = None
        self._after_encoder = [module]  # In a list, it is no second child.
        self._has_fired: Any = False
        self._output_count = 1

    @property
    def first_encoder(self) -> Encoder | None:
        """The one that reads the input, whether it was given or is a part of the module."""
        return self.encoder or next((each for each in self.module.modules() if isinstance(each, Encoder)), None)

    def forward(self, inputs: Tensor) -> Any:
        returned = self.run(inputs)
        if self.gives_raw_output and len(returned) == 1:
            return returned[0]
        outputs, has_steps = self._outputs(returned, inputs)
        return outputs.mean(0) if has_steps else outputs

    def run(self, inputs: Tensor) -> list[Any]:
        """What each call of the module returns. No state from before is used, and none is left behind."""
        self.find_form(inputs)
        try:
            return self._run_alone(inputs) if self.encoder is None else self._run_encoded(self.encoder, inputs)
        finally:
            reset_all(self.module)

    def answers_so_far(self, inputs: Tensor) -> Tensor:
        """[T, N, classes]: the logits if the run had ended after each step."""
        self.find_form(inputs)
        leaves = [layer for layer in self.module.modules() if not any(layer.children())]
        with calls_of({*leaves, *neurons_of(self.module)}) as calls:
            outputs, has_steps = self._outputs(self.run(inputs), inputs)
        if has_steps:
            return answers_so_far(outputs, "mean")
        # The module has combined the steps itself, so look for the layer whose outputs it combined.
        for each in reversed(calls.values()):
            for column in zip(*(call.outputs for call in each), strict=False):
                steps = torch.cat([part.flatten() for part in column])
                if len(steps) > outputs.numel() and not len(steps) % outputs.numel():
                    for reduction in ("mean", "sum", "last"):
                        answers = answers_so_far(steps.view(-1, *outputs.shape), reduction)
                        if answers[-1].allclose(outputs, atol=1e-5):
                            return answers
        raise ValueError(
            "The module combines its steps before its last layer, so it has no answer after each. Let it return each "
            "step's output, or pass the network that from_native makes of it."
        )

    def require_output(self) -> None:
        """After a pass over the data: refuse a first output that never fired, if there are others."""
        if self.output is None and self._output_count > 1 and not self._has_fired:
            raise silent_output(self._output_count)

    def find_form(self, inputs: Tensor) -> None:
        """The first call runs the module a few times. Of `nn.Sequential(encoder, rest)`, it runs the rest."""
        if self._form:
            return
        self._form = (
            find_form(self.module, self.encoder.encode_batch(inputs))[0] if self.encoder else Form("still input")
        )
        chain: Any = self.module if type(self.module) is nn.Sequential else []
        if self.encoder is None and len(chain) > 1 and isinstance(first := chain[0], Encoder):
            rest = chain[1:] if len(chain) > 2 else chain[1]
            with suppress(ValueError):  # It is then called as it is.
                self._form, _ = find_form(rest, first.encode_batch(inputs))
                self.encoder = first
                self._after_encoder = [rest]

    def _run_alone(self, inputs: Tensor) -> list[Any]:
        reset_all(self.module)
        returned = [self.module(inputs)]
        # An adapter's encoder layer knows that a call is one step. After the last, it has given none of the next batch.
        while any(getattr(layer, "steps_given", 0) == len(returned) for layer in self.module.modules()):
            returned.append(self.module(inputs))
        return returned

    def _run_encoded(self, encoder: Encoder, inputs: Tensor) -> list[Any]:
        steps = encoder.encode_batch(inputs)
        assert self._form
        if self._form.takes == "still input" and len(steps) > 1 and not is_repeated(steps):
            raise ValueError(
                "The module repeats one input at every step itself, so it cannot take this encoder's spikes. Pass "
                "from_native(module, encoder, inputs) in its place, which can."
            )
        return self._form.run(self._after_encoder[0], steps)

    def _is_batch_first(self, inputs: Tensor) -> bool:
        """For a batch that has as many samples as steps, a smaller one shows which of the output's axes is which."""
        with torch.no_grad(), mode(self, training=False), deferred_checks():
            return len(inputs) > 1 and len(picked(self.run(inputs[1:])[0], self.output)) < len(inputs)

    def _outputs(self, returned: list[Any], inputs: Tensor) -> tuple[Tensor, bool]:
        """The chosen output, and whether it is that of each step [T, N, ...]."""
        batch = len(inputs)
        outputs = [picked(each, self.output) for each in returned]
        self._output_count = len(tensors_in(returned[0]))
        if len(outputs) > 1:
            chosen = torch.stack(outputs)
            if any(type(layer).__name__ == "Accumulator" for layer in self.module.modules()):
                chosen = chosen.diff(dim=0, prepend=torch.zeros_like(chosen[:1]))
        else:
            chosen = outputs[0]
            if chosen.ndim == 3 and len(chosen) == batch and (chosen.shape[1] != batch or self._is_batch_first(inputs)):
                chosen = chosen.transpose(0, 1)
        self._has_fired = chosen.any() | self._has_fired
        return chosen, len(outputs) > 1 or (chosen.ndim == 3 and chosen.shape[1] == batch)
