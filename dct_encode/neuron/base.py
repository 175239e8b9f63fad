"""What every kind of neuron shares.

A kind is one file: a named state, named constants, a pure step function, and a `Neuron` that holds its settings.
Saving, analysis and both adapters need nothing else, and `quantize` asks it for its `integer_form`. `signed.py` is a
short example.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ..checks import UnsupportedError
from ..dispatch import fastest
from ..torch_utils.tensors import PerChannel, channel_values, narrow, per_channel, widen, widened_like

MIN_THRESHOLD = 1e-12  # Keeps a learned threshold from changing sign.
MAX_INT32 = 2**30  # With room to spare.
MAX_THRESHOLD = 2**22  # Of integer neurons.
FINE_THRESHOLD = 1024
_DYNAMICS = ("__call__", "forward", "advance", "step", "constants", "initial_state")


State = tuple[Tensor, ...]
"""What a layer carries from one step to the next: batch-first tensors, and none before the first step."""


class Temporal(nn.Module):
    """A layer on [T, N, ...] whose steps depend on earlier ones. It keeps no state itself."""

    def forward(self, x: Any, *, _carry: list[State] | None = None) -> Tensor:
        """All steps, from rest. A layer with several inputs takes them as a tuple."""
        if _carry is None:
            return self.advance(x, ())[0]
        output, state = self.advance(x, _carry[0])
        _carry.append(state)
        return output

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """Internal: these steps' output, and the state after them."""
        raise NotImplementedError


def resume(layer: Temporal, x: Any, state: State) -> tuple[Tensor, State]:
    """`layer.advance` as a call of the module, so that hooks and a subclass's own `forward` take effect.

    A `forward` that does not pass the state on can run all steps at once, but cannot be resumed.
    """
    carry = [state]
    output = layer(x, _carry=carry) if takes_state(layer) else layer(x)
    if len(carry) > 1:
        return output, carry[-1]
    if state:
        raise not_resumable(layer)
    return output, (output.new_zeros(output.shape[1]),)  # Any state at all marks the layer as started.


def takes_state(layer: Temporal) -> bool:
    """Whether the layer's `forward` can be handed a state."""
    if type(layer).forward is Temporal.forward and "forward" not in layer.__dict__:
        return True
    parameters = inspect.signature(layer.forward).parameters.values()
    return any(each.name == "_carry" or each.kind is each.VAR_KEYWORD for each in parameters)


def not_resumable(layer: Temporal) -> ValueError:
    """The error for a layer that is asked to run a few steps at a time, and would start from rest each time."""
    return ValueError(
        f"{type(layer).__name__} has its own forward, which takes all steps at once, so it cannot run a few steps at "
        "a time. Call the whole network without checkpoint_steps, or give forward a **kwargs that it passes to "
        "super().forward."
    )


def each_step(layer: Callable[..., Any], *inputs: Tensor) -> Any:
    """Apply a layer without memory to [T, N, ...] inputs, all steps as one batch."""
    output = layer(*(x.flatten(0, 1) for x in inputs))
    steps_and_batch = inputs[0].shape[:2]
    if isinstance(output, tuple):
        return tuple(each.view(*steps_and_batch, *each.shape[1:]) for each in output)
    return output.view(*steps_and_batch, *output.shape[1:])  # `unflatten` fixes the batch in a traced ONNX graph.


Step = Callable[[Tensor, Any, Any], tuple[Tensor, Any]]
"""One step's current [N, ...], the state and the constants -> that step's spikes and the new state."""


class SpikingLayer(Temporal):
    """A layer that emits spikes: a `Neuron`, or a framework's neurons standing in for one."""

    def as_neuron(self) -> "Neuron":
        """Internal: a `Neuron` that fires the same spikes."""
        raise NotImplementedError


class Neuron(SpikingLayer):
    """A layer of neurons over all steps: currents [T, ...] -> spikes [T, ...].

    Attributes:
        State: The named tuple of tensors that `step` takes and returns.
        step: The step function.
        polarities: The values that a spike can have.
        tensor_names: The parameters and buffers to save. The constructor gets those that it has an argument for.
        takes_integers: Whether those may be integers.
        fused: Whether a back end's kernel may stand in for the loop over `step`.
    """

    State: ClassVar[Any]
    step: ClassVar[Any]
    polarities: ClassVar[tuple[int, ...]] = (1,)
    tensor_names: ClassVar[tuple[str, ...]] = ()
    takes_integers: ClassVar[bool] = False
    fused = True

    def constants(self, current: Tensor) -> Any:
        """Internal: the last argument of `step`, shaped to broadcast over one step's current [N, ...]."""
        raise NotImplementedError

    def initial_state(self, current: Tensor, constants: Any) -> Any:
        """Internal: the state before the first step. Its tensors need only broadcast over the current."""
        raise NotImplementedError

    def options(self) -> dict[str, Any]:
        """Internal: the constructor's arguments other than tensors, as plain data."""
        return {"fused": self.fused}

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """Internal: these steps' spikes, and the state after them."""
        if not x.ndim or not len(x):
            raise ValueError(f"Expected currents [T, ...] with at least one step, but got {list(x.shape)}.")
        like = widened_like(x)
        start, constants = prepare(self, like[0], state)
        spikes, end = fastest(run_steps, like, self.fused)(self.step, x, start, constants)
        return spikes, tuple(each for each in end if each is not None)

    def as_neuron(self) -> "Neuron":
        """Internal: the layer itself."""
        return self

    def as_general(self) -> Any:
        """Internal: a `GeneralLIF` that fires the same spikes, which is what the exporters read."""
        raise UnsupportedError(
            "It has other dynamics than a leaky integrate-and-fire neuron. Use dct_encode.LIF itself."
        )

    def integer_form(self, units: Tensor, bits: int, saturates: bool) -> Any:
        """Internal: the same neurons for integer input, in which a 1 stands for `units` [C, 1, ...].

        Weights of their own get `bits` bits. They need a limit on their state only if it `saturates`.
        """
        return self.as_general().integer_form(units, bits, saturates)

    def largest_state(self, peak: Tensor, steps: int) -> Tensor:
        """Internal: a bound on an integer form's state in this many steps, for input [1, C, ...] of at most `peak`."""
        return per_channel(self.get_buffer("initial"), peak.shape).abs() + steps * peak

    def recurrent_operations(self, shape: Sequence[int]) -> int:
        """Internal: the multiply-accumulates that an ANN would spend on any recurrence, for one sample and step."""
        return 0


def run_steps(step: Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """The reference for every kind of neuron: `step`, once for each of the currents [T, ...], in float32 or more."""
    spikes = []
    for current in widen(currents):
        spike, state = step(current, state, constants)
        spikes.append(spike)
    return narrow(torch.stack(spikes), currents), state


def prepare(neuron: Neuron, current: Tensor, state: State) -> tuple[Any, Any]:
    """The named state and the constants that meet this step's current."""
    constants = neuron.constants(current)
    start = neuron.State(*state) if state else neuron.initial_state(current, constants)
    return start, constants


NEURON_KINDS: dict[str, type[Neuron]] = {}
"""The kinds that can be saved, under their names in a saved file."""

Kind = TypeVar("Kind", bound=type[Neuron])


def neuron_kind(kind: Kind) -> Kind:
    """A class decorator that lets `save` and `load` know a kind."""
    NEURON_KINDS[kind.__name__] = kind
    return kind


def has_dynamics_of(layer: nn.Module, kind: type[Neuron]) -> bool:
    """Whether the layer is of this kind, and overrides nothing that decides its spikes."""
    return isinstance(layer, kind) and all(
        getattr(type(layer), name) is getattr(kind, name) and name not in vars(layer) for name in _DYNAMICS
    )


def checked_threshold(threshold: PerChannel) -> Tensor:
    """One positive threshold, or one for each channel, as a new tensor."""
    tensor = channel_values("threshold", threshold)
    if (tensor <= 0).any():
        raise ValueError(f"threshold must be positive, but got {threshold}.")
    return tensor


def checked_initial(initial: PerChannel) -> Tensor:
    """One initial potential as a share of the threshold, or one for each channel, as a new tensor."""
    tensor = channel_values("initial", initial)
    if (tensor > 1).any():
        raise ValueError(f"initial is a share of the threshold and must be at most 1, but got {initial}.")
    return tensor


def threshold_for(threshold: Tensor, current: Tensor) -> Tensor:
    """A layer's threshold, in the dtype of one step's current [N, C, ...] and shaped to broadcast over it."""
    return per_channel(threshold, current.shape).to(current).clamp(min=MIN_THRESHOLD)


def as_int(x: Tensor) -> Tensor:
    """The nearest int32."""
    return x.float().round().clamp(-MAX_INT32, MAX_INT32).int()


def integer_threshold(exact: Tensor) -> Tensor:
    """Rounding down decides a tie as the float did. But a small threshold is also what a spike takes off."""
    return as_int(torch.where(exact > FINE_THRESHOLD, (exact * (1 + 1e-8)).floor(), exact)).clamp(1, MAX_THRESHOLD)


def match_rate(layer: Any, inputs: tuple[Tensor], rate: Tensor, reach: float, steps: slice = slice(None)) -> None:
    """A forward pre-hook: scale the thresholds, by up to `reach` either way, until these steps have this spike rate."""
    for halving in range(1, 8):
        fires_more = layer.forward(inputs[0])[steps].mean() > rate
        layer.threshold.mul_(reach ** (0.5**halving * torch.where(fires_more, 1, -1)))
