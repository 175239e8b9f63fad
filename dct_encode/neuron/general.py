"""The neuron that imported and quantised networks are made of. `general_step.py` has its equation."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ..checks import UnsupportedError, checked_int, one_of
from ..torch_utils.modules import register_tensor
from ..torch_utils.tensors import per_channel
from .base import Neuron, State, Temporal, as_int, integer_threshold, neuron_kind, threshold_for
from .general_step import LEAK_STEPS, RESET_RULES, GeneralConstants, GeneralState, general_step
from .surrogates import Surrogate

CHANNEL_SETTINGS = ("threshold", "leak", "initial", "w", "decay", "gain", "feedback")
TENSORS = (*CHANNEL_SETTINGS, "recurrent_weight", "recurrent_bias", "recurrent_scale")
FLAGS = ("detach_reset", "delay", "is_alpha", "decay_input", "fused")
LIMIT = 2**23  # Where integer states saturate. The sum of two is still exact in float32.
FINE_SYNAPSE = 2**13  # An integer synapse magnifies its input until the threshold is about this, to round less.

Settings = TypeVar("Settings", bound="GeneralSettings")


class GeneralSettings(nn.Module):
    """What `GeneralLIF` and the layer of its potentials share.

    Each of `CHANNEL_SETTINGS` is one value, or one for each channel. In a quantised network all tensors are integers.

    Args:
        threshold: The membrane above which a neuron fires.
        leak: The share of the membrane that is kept at each step, from -1 to 1. As an integer, it is in 4096ths.
            Without it and `w`, the neurons do not leak.
        initial: The membrane before the first step. It is not a share of the threshold.
        reset: One of `RESET_RULES`.
        w: In place of `leak`, which is then `1 - sigmoid(w)`, as in SpikingJelly's `ParametricLIFNode`.
        decay: The share of the synaptic current that is kept, likewise. Without it and recurrence, there is no synapse.
        gain: Multiplies the input. By default it follows from `decay_input` or `is_alpha`.
        feedback: The weight from each neuron to itself.
        recurrent_weight: Or those between all neurons: [outputs, inputs], or the kernel of a convolution.
        recurrent_bias: Is added with those.
        recurrent_scale: Multiplies each output's integer weights.
        surrogate: The fields of a `Surrogate`.
        detach_reset: Pass no gradient through the reset.
        delay: Emit each spike one step later.
        is_alpha: The membrane follows the current a step late, and rises and falls as that of snnTorch's `Alpha`.
        decay_input: The gain is `1 - leak`.
        limit: The magnitude at which the membrane and the current saturate.
        learned: The names of the tensors to train, beside any that require a gradient.
        fused: Use a fused kernel where there is one.
    """

    State = GeneralState
    step = staticmethod(general_step)
    tensor_names: ClassVar[tuple[str, ...]] = TENSORS
    takes_integers = True
    emits_membrane = False

    threshold: Tensor
    initial: Tensor
    leak: Any
    w: Any
    decay: Any
    gain: Any
    feedback: Any
    recurrent_weight: Any
    recurrent_bias: Any
    recurrent_scale: Any

    def __init__(
        self,
        threshold: Any,
        leak: Any = None,
        initial: Any = 0,
        reset: str = "subtract",
        *,
        surrogate: Sequence[Any] = (),
        detach_reset: bool = True,
        delay: bool = False,
        is_alpha: bool = False,
        decay_input: bool = False,
        limit: int | None = None,
        learned: Sequence[str] = (),
        fused: bool = True,
        **tensors: Any,
    ) -> None:
        super().__init__()
        one_of("reset", reset, list(RESET_RULES))
        self.reset_rule = reset
        self.surrogate = Surrogate(*surrogate)
        self.detach_reset = bool(detach_reset)
        self.delay = bool(delay)
        self.is_alpha = bool(is_alpha)
        self.decay_input = bool(decay_input)
        self.limit = None if limit is None else checked_int("limit", limit)
        self.fused = bool(fused)
        tensors |= {"threshold": threshold, "leak": leak, "initial": initial}
        if any(tensors.get(name) is not None for name in ("feedback", "recurrent_weight")):
            tensors["decay"] = 0 if tensors.get("decay") is None else tensors["decay"]
        for name in TENSORS:
            value = tensors.get(name)
            if value is not None:
                value = value if isinstance(value, Tensor) else threshold.new_tensor(value)
                register_tensor(self, name, value.detach().clone(), name in learned or value.requires_grad)
            else:
                self.register_buffer(name, None)
        self._check()

    def _check(self) -> None:
        if self.is_alpha and self.decay is None:
            raise ValueError("Alpha neurons need a decay.")
        if not (self.threshold > 0).all():
            raise ValueError(f"threshold must be positive, but it goes down to {self.threshold.min().item():g}.")
        for name, share in (("leak", self.leak), ("decay", self.decay)):
            is_fixed = share is not None and not isinstance(share, nn.Parameter)  # A learned one is clamped.
            if is_fixed and share.abs().amax() > (1 if share.is_floating_point() else LEAK_STEPS):
                raise ValueError(f"{name} must be from -1 to 1, or the state would grow without end, but got {share}.")

    @property
    def is_recurrent(self) -> bool:
        """Whether the neurons' spikes come back as their input."""
        return self.feedback is not None or self.recurrent_weight is not None

    def options(self) -> dict[str, Any]:
        """The constructor's arguments other than tensors."""
        options = {"reset": self.reset_rule, "surrogate": list(self.surrogate), "limit": self.limit}
        options["learned"] = [name for name, _ in self.named_parameters()]
        return options | {name: getattr(self, name) for name in FLAGS}

    def replace(self, kind: type[Settings], **changes: Any) -> Settings:
        """A new layer of this kind, with these settings but for the changes."""
        tensors = {name: getattr(self, name) for name in TENSORS}
        return kind(**tensors | self.options() | changes).train(self.training)

    def constants(self, current: Tensor) -> GeneralConstants:
        """The settings, shaped to broadcast over one step's input [N, C, ...]."""
        is_integer = not self.threshold.is_floating_point()

        def shaped(values: Tensor | None) -> Any:
            return None if values is None else per_channel(values, current.shape).to(current)

        def share(values: Tensor | None) -> Any:
            if values is not None and is_integer:
                return shaped(values) / LEAK_STEPS
            return shaped(values).clamp(0, 1) if isinstance(values, nn.Parameter) else shaped(values)

        leak = current.new_ones(()) if self.leak is None else share(self.leak)
        leak = leak if self.w is None else 1 - shaped(self.w).sigmoid()
        decay = share(self.decay)
        gain = shaped(self.gain)
        if gain is None and self.is_alpha:  # snnTorch's factor on the sum of its two currents.
            gain = (decay.log() / (leak.log() - decay.log()) + 1) * (decay - leak)
        elif gain is None and self.decay_input:
            gain = 1 - leak
        feedback = shaped(self.feedback)
        weight = None if self.recurrent_weight is None else self.recurrent_weight.to(current)
        bias = None if self.recurrent_bias is None else self.recurrent_bias.to(current)
        if weight is not None and self.recurrent_scale is not None:
            weight = weight * self.recurrent_scale.view(-1, *[1] * (weight.ndim - 1))
        if is_integer and self.is_recurrent:  # They are whole only after the gain, which is a power of two.
            feedback, weight, bias = (None if each is None else each / gain for each in (feedback, weight, bias))
        return GeneralConstants(
            *(threshold_for(self.threshold, current), leak, decay, gain, feedback, weight, bias),
            *(self.reset_rule, self.surrogate, self.detach_reset, self.delay, self.is_alpha),
            *(is_integer and self.leak is not None, self.limit, self.emits_membrane),
        )

    def channel_constants(self, channels: int) -> GeneralConstants:
        """The settings in float64 on the CPU, each of shape [] or [channels]."""
        with torch.no_grad():
            return self.constants(torch.empty(0, channels, dtype=torch.float64, device="cpu"))

    def initial_state(self, current: Tensor, constants: GeneralConstants) -> GeneralState:
        """The state before the first step."""
        membrane = per_channel(self.initial, current.shape).to(current)
        rest = None if self.decay is None else current.new_zeros(())
        return GeneralState(membrane, rest, rest)

    def integer_form(self: Settings, units: Tensor, bits: int, saturates: bool) -> Settings:
        """The same neurons for integer input, in which a 1 stands for `units` [C, 1, ...]."""
        if self.is_alpha and RESET_RULES[self.reset_rule].how == "subtract":
            raise UnsupportedError('Its reset divides by its decay rates. Train it with reset_mechanism="zero".')
        if self.recurrent_weight is not None and self.recurrent_weight.ndim != units.ndim + 1:
            raise UnsupportedError(
                "Its recurrent weights do not act on the channels. Flatten its input to [N, features]."
            )
        units = units.flatten()
        own = self.channel_constants(len(units))
        membrane_units = units if own.gain is None else units * own.gain
        gain = 1
        if self.decay is not None and not self.emits_membrane:
            gain = 2 ** max(0, min(6, math.floor(math.log2(FINE_SYNAPSE / (own.threshold / membrane_units).amax()))))
        changes: dict[str, Any] = {
            "threshold": integer_threshold(own.threshold * gain / membrane_units),
            "initial": as_int(self.initial * gain / membrane_units),
            "leak": as_int(own.leak * LEAK_STEPS),
        }
        is_plain = self.reset_rule in ("subtract", "zero") and own.decay is None and not self.emits_membrane
        if is_plain and changes["leak"].tolist() == LEAK_STEPS:  # Nothing is then rounded, which is faster.
            changes["leak"] = None
        if own.decay is not None:
            changes |= {"decay": as_int(own.decay * LEAK_STEPS), "gain": gain}
        if own.feedback is not None:
            changes["feedback"] = as_int(own.feedback * gain / units)
        if own.recurrent_bias is not None:
            changes["recurrent_bias"] = as_int(own.recurrent_bias * gain / units)
        if own.recurrent_weight is not None:
            changes |= _integer_recurrence(own.recurrent_weight, units / gain, bits)
        shape, sharpness, height, is_relative = self.surrogate
        unit = 1 if is_relative else float(own.threshold.mean())
        changes |= {"surrogate": (shape, sharpness * unit, height * unit, True), "limit": LIMIT if saturates else None}
        return self.replace(type(self), **{"w": None, "gain": None, "decay_input": False, "learned": ()} | changes)

    def largest_state(self, peak: Tensor, steps: int) -> Tensor:
        """A bound on the membranes' magnitude in this many steps, for input [1, C, ...] of at most `peak`."""
        if self.decay is not None and self.limit:
            return torch.full_like(peak, self.limit)
        gain = 1 if self.gain is None else per_channel(self.gain, peak.shape)
        return (per_channel(self.initial, peak.shape).abs() + steps * gain * peak).clamp(max=self.limit or math.inf)

    def recurrent_operations(self, shape: Sequence[int]) -> int:
        """The multiply-accumulates that an ANN would spend on the recurrence in one step of a sample of this shape."""
        if self.recurrent_weight is not None:
            return math.prod(shape) * self.recurrent_weight[0].numel()
        return math.prod(shape) if self.feedback is not None else 0

    def extra_repr(self) -> str:
        kinds = {"synaptic": self.decay is not None and self.decay.any(), "recurrent": self.is_recurrent}
        return ", ".join([f"reset={self.reset_rule!r}", *(name for name, holds in kinds.items() if holds)])


def _integer_recurrence(weight: Tensor, units: Tensor, bits: int) -> dict[str, Tensor]:
    """Each output gets a whole factor, since its unit was chosen for the weights from the layer before."""
    rows = weight.flatten(1) / units[:, None]
    scale = (rows.abs().amax(1) / (2 ** (bits - 1) - 1)).ceil().clamp(min=1)
    if rows.abs().sum(1).amax() > 2 * LIMIT:
        raise UnsupportedError("The sum of its recurrent weights could outgrow 2^24, and be rounded. Use fewer bits.")
    integers = (rows / scale[:, None]).round().to(torch.int8)
    return {"recurrent_weight": integers.view(weight.shape), "recurrent_scale": as_int(scale)}


@neuron_kind
class GeneralLIF(GeneralSettings, Neuron):
    """Neurons over all steps: [T, N, ...] -> [T, N, ...]. `general_step` has the equation."""

    def as_general(self) -> "GeneralLIF":
        """The layer itself."""
        return self if type(self) is GeneralLIF else super().as_general()


class Potential(GeneralSettings, Temporal):
    """The membrane of such neurons after each step, which a module may use in place of their spikes."""

    emits_membrane = True

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return Neuron.advance(self, x, state)  # type: ignore[arg-type]
