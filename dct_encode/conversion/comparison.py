"""Compare an imported graph with the module that it came from, layer by layer."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..encoding.base import Encoder
from ..network import graph, running
from ..network.graph import Node
from ..neuron.base import each_step, threshold_for
from ..neuron.general import GeneralSettings
from ..neuron.general_step import with_recurrence
from .forms import Call, Form, calls_of, picked
from .step_recorder import NeuronUse

TIE = 1e-4  # A potential this close to the threshold, as a share of it, may fall on either side through rounding.
TOLERANCE = 1e-3  # Of a current or an output, as a share of the largest.


class DifferenceError(ValueError):
    """The graph does not compute what the module does."""

    @classmethod
    def at(cls, place: str) -> "DifferenceError":
        """The error for the first place where the two differ."""
        return cls(
            f"The imported network first differs from the module in {place}. The module may feed a layer from an "
            "earlier step, use one neuron in two places, change a state by hand, start from another state, or have a "
            "hook or randomness. Remove that, or use the framework's own recurrent neurons."
        )


class _Seen(NamedTuple):
    """What one of the module's layers of neurons did in all steps [T, N, ...]."""

    currents: Tensor
    spikes: Tensor
    output: Tensor  # The spikes again, or the membranes.


@dataclass
class Original:
    """The user's module, and all that is known about how to call it."""

    module: nn.Module
    encoder: Encoder
    own_encoders: list[nn.Module]  # The module's encoder layers. With any, it takes samples and not spikes.
    output: int | str | None
    form: Form = Form("one step")  # noqa: RUF009
    uses: dict[nn.Module, list[NeuronUse]] = field(default_factory=dict)
    output_count: int = 1
    returns_steps: bool = False
    reduction: str = "mean"

    def encoded(self, samples: Tensor) -> Tensor:
        """The input of each step [T, N, ...]. A module that repeats a still input sees only the first."""
        steps = self.encoder.encode_batch(samples).to(samples.dtype)
        is_still = self.form.takes == "still input" and not self.own_encoders
        return steps[:1].expand_as(steps) if is_still else steps

    def module_input(self, samples: Tensor, spikes: Tensor) -> Tensor:
        """What the module gets in each step."""
        return samples.expand(len(spikes), *samples.shape) if self.own_encoders else spikes

    def agrees(self, nodes: list[Node], samples: Tensor) -> bool | None:
        """Whether `compare` passes; None if the module itself does not take such input."""
        try:
            spikes = self.encoded(samples)
            ran = self._run(samples, spikes)
        except Exception:  # A module may refuse a size in any way.
            return None
        try:
            takes_it = all(each.spikes.shape[:2] == spikes.shape[:2] for each in ran[0].values())
            return self._compare(nodes, spikes, *ran) is not None if takes_it else None
        except (RuntimeError, IndexError, ZeroDivisionError, ValueError):
            return False

    def compare(self, nodes: list[Node], samples: Tensor) -> Tensor:
        """Raise `DifferenceError`, or return the module's output."""
        spikes = self.encoded(samples)
        return self._compare(nodes, spikes, *self._run(samples, spikes))

    def _run(self, samples: Tensor, spikes: Tensor) -> tuple[dict[str, _Seen], Tensor]:
        """What the module's neurons did, by the names of their nodes, and its output."""
        membranes: dict[nn.Module, list[Tensor]] = {layer: [] for layer in self.uses}
        keeping = [layer for layer, uses in self.uses.items() if uses[0].membrane]
        hooks = [
            layer.register_forward_hook(lambda layer, *_: membranes[layer].append(layer.mem.clone()))
            for layer in keeping
        ]
        try:
            with calls_of([*self.uses, *self.own_encoders]) as calls:
                returned = self.form.run(self.module, self.module_input(samples, spikes))
        finally:
            for hook in hooks:
                hook.remove()
        for layer in self.own_encoders:
            own = torch.cat([call.outputs[0].flatten() for call in calls[layer]])
            if not own.to(spikes).equal(spikes.flatten()):
                raise ValueError("The encoder inside the module gives other spikes than this one. Pass that one.")
        seen = {}
        for layer, uses in self.uses.items():
            for index, use in enumerate(uses):
                own_calls: list[Call] = calls[layer][index :: len(uses)]
                currents = each_step(use.before, torch.cat([call.input for call in own_calls]).to(spikes))
                fired = torch.cat([call.outputs[0] for call in own_calls]).to(spikes)
                seen[use.spikes] = _Seen(currents, fired, fired)
                if use.membrane:
                    seen[use.membrane] = _Seen(currents, fired, torch.stack(membranes[layer]))
        outputs = [picked(each, self.output) for each in returned]
        return seen, torch.stack(outputs) if self.form.takes == "one step" else outputs[0]

    def _compare(self, nodes: list[Node], spikes: Tensor, seen: dict[str, _Seen], expected: Tensor) -> Tensor:
        def run(node: Node, inputs: list[Tensor]) -> Tensor:
            # Each layer gets the module's own spikes, so that a rounding tie cannot spread to the next.
            return _checked(node, inputs[0], seen[node.name]) if node.name in seen else node.run(inputs, {})

        *_, (_, found) = graph.walk_with(run, nodes, spikes)
        if self.returns_steps and len(expected) == spikes.shape[1]:
            expected = expected.transpose(0, 1)
        elif not (self.returns_steps or self.form.takes == "one step"):
            found = running.answers_so_far(found, self.reduction)[-1]
        if not _are_close(found, expected):
            raise DifferenceError.at(f"its output, from '{nodes[-1].name}'")
        return expected


def _checked(node: Node, x: Tensor, theirs: _Seen) -> Tensor:
    """The module's output for these neurons, once ours is known to be the same but for rounding ties."""
    if not _are_close(x, theirs.currents):
        raise DifferenceError.at(f"the input of '{node.name}'")
    layer: Any = node.layer
    output = theirs.output.reshape(x.shape)
    if isinstance(layer, GeneralSettings) and layer.is_recurrent:  # Within the layer too, a tie must not spread.
        spikes = theirs.spikes.reshape(x.shape)
        constants = layer.constants(x[0])
        earlier = torch.cat([torch.zeros_like(spikes[:1]), spikes[:-1]])
        x = each_step(partial(with_recurrence, constants=constants), x, earlier)
        layer = layer.replace(type(layer), feedback=None, recurrent_weight=None, recurrent_bias=None)
    threshold = threshold_for(layer.threshold, x[0])
    margin = TIE * (threshold + x.abs().amax() / 10)
    more, fewer = (layer(x + each) for each in (margin, -margin))
    is_membrane = getattr(layer, "emits_membrane", False)
    spread = (more - fewer).abs()
    has_met_tie = (spread > (threshold / 2 if is_membrane else 0)).cumsum(0) > 0
    if ((more - output).abs() > spread + TOLERANCE * output.abs().amax())[~has_met_tie].any():
        raise DifferenceError.at(f"the {'membranes' if is_membrane else 'spikes'} of '{node.name}'")
    return output


def _are_close(ours: Tensor, theirs: Tensor) -> bool:
    if ours.numel() != theirs.numel():
        return False
    return bool((ours - theirs.reshape(ours.shape)).abs().amax() <= TOLERANCE * theirs.abs().amax() + 1e-6)
