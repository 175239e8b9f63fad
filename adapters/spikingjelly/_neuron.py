"""SpikingJelly's stock neurons, with their input and gradient adjusted to match the paper's.

SpikingJelly subtracts the threshold before the leak, and the paper after it. With the input divided by
the threshold and `d = 1 / leak - 1`, the two agree for `v = u / threshold + d`: fire at `1 / leak`, start
at `d`, and add `d * (1 - leak)` to each input. The division also allows per-channel and learned
thresholds, where `v_threshold` is one float. Only `forward` is overridden, so the stock kernels stay in use.
"""

from functools import partial
from traceback import walk_stack
from typing import Any

import torch
from spikingjelly.activation_based import base, neuron, surrogate
from torch import Tensor, nn

from dct_encode.checks import one_of
from dct_encode.neuron.base import MIN_THRESHOLD, Neuron, State, checked_threshold, threshold_for
from dct_encode.neuron.lif import GAMMA, LEAK, LIF, RESETS, Reset, checked_gamma, checked_leak, fire
from dct_encode.torch_utils.modules import register_tensor
from dct_encode.torch_utils.tensors import PerChannel, narrow, per_channel, widen

from .._translation import NOT_IN_NIR, Cell, NeuronCell

# SpikingJelly fires on >= and the paper on >. Shrinking the input by this many epsilons decides exact ties.
TIE_EPSILONS = 2


class Remembers(base.MemoryModule):
    """Registers the attributes in `memory_names`. The functional forward and checkpointing see only those."""

    memory_names: tuple[str, ...] = ()

    def register_memories(self) -> None:
        for name in self.memory_names:
            if name not in dict(base.MemoryModule.named_memories(self)):
                value = self.__dict__.pop(name, None)
                self.register_memory(name, None)
                setattr(self, name, value)


def call_on_states(node: Any, inputs: tuple[Tensor, ...], states: tuple[Any, ...]) -> tuple[Any, Any]:
    """A `functional_forward` that calls the node. The inherited one would skip its `forward` and its hooks."""
    own_states = base.extract_memories(node)
    base.load_memories(node, list(states))
    try:
        return (node(*inputs),), tuple(base.extract_memories(node))
    finally:
        base.load_memories(node, own_states)


class Triangle(surrogate.SurrogateFunctionBase):
    def __init__(self, threshold: float, gamma: float) -> None:
        super().__init__(alpha=1 / threshold, spiking=True)
        self.gamma = gamma

    def forward(self, x: Tensor) -> Tensor:
        if self.spiking:
            return fire(x, 1 / self.alpha, self.gamma)
        return self.gamma * surrogate.PiecewiseQuadratic.primitive_function(x, self.alpha)


def scale_gradient(spikes: Tensor, gamma: float) -> Tensor:
    """The same values, with gamma times the gradient. With a detached reset, that is a surrogate of height gamma."""
    return spikes.detach().lerp(spikes, gamma) if spikes.requires_grad else spikes


class GradientScale:
    """A forward hook, for a node that must stay of the stock class."""

    def __init__(self, gamma: float) -> None:
        self.gamma = gamma

    def __call__(self, node: object, inputs: object, spikes: Tensor) -> Tensor:
        return scale_gradient(spikes, self.gamma)


def triangle(threshold: float = 1.0, gamma: float = GAMMA) -> surrogate.SurrogateFunctionBase:
    """The paper's surrogate as a `surrogate_function`, elementwise on `v - v_threshold`.

    SpikingJelly's GPU kernels only know its own surrogates, so this one runs in plain torch; `lif` avoids that.

    Examples:
        >>> from spikingjelly.activation_based import neuron
        >>> node = neuron.IFNode(v_threshold=0.7, surrogate_function=triangle(0.7))
    """
    checked_threshold(threshold)
    return Triangle(float(threshold), checked_gamma(gamma))


def refuse_nir() -> None:
    """SpikingJelly's exporter first saves the memories, and later fails on a subclass without saying why."""
    if any(frame.f_globals.get("__name__", "").endswith("nir_exchange.to_nir") for frame, _ in walk_stack(None)):
        raise ValueError(
            f"SpikingJelly exports only neurons with one fixed threshold, and none with a sign. {NOT_IN_NIR}"
        )


class PaperNode(Cell, Remembers, neuron.BaseNode):
    """What `lif` adds to a stock node."""

    threshold: Tensor
    initial: Tensor  # Only a translated `LIF` has it.
    v: Any
    step_mode: str
    set_reset_value: Any

    @property
    def memory_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("pending",) if self.delay else ()

    def adopt(self, threshold: Tensor, leak: float, gamma: float, delay: bool, learn_threshold: bool) -> None:
        register_tensor(self, "threshold", threshold, learn_threshold)
        self.leak = leak
        self.gamma = gamma
        self.delay = delay
        self.rest = 1 / leak - 1 if self.v_reset is None else 0.0
        self.set_reset_value("v", self.rest)
        self.register_memories()
        self.reset()

    def register_memories(self) -> None:
        super().register_memories()
        self.functional_forward = partial(call_on_states, self)

    def reset(self) -> None:
        super().reset()
        self.pending: Tensor | None = None

    def detach(self) -> None:
        super().detach()
        self.pending = None if self.pending is None else self.pending.detach()

    def named_memories(self) -> Any:
        refuse_nir()
        return super().named_memories()

    def forward(self, x: Tensor) -> Tensor:
        current = widen(x)
        one_step = current[0] if self.step_mode == "m" else current
        if isinstance(self.v, Tensor) and self.v.shape != one_step.shape:
            self.reset()  # SpikingJelly would restart from 0, not from `rest`.
        if hasattr(self, "initial") and not isinstance(self.v, Tensor):
            self.set_state((), one_step)
        threshold = threshold_for(self.threshold, one_step)
        scale = (1 - TIE_EPSILONS * torch.finfo(current.dtype).eps) / threshold
        spikes = self._run_stock(torch.addcmul(current.new_full((), self.rest * (1 - self.leak)), current, scale))
        spikes = scale_gradient(spikes, self.gamma)
        if self.delay:
            steps = spikes if self.step_mode == "m" else spikes[None]
            first = torch.zeros_like(steps[0]) if self.pending is None else self.pending
            spikes = torch.cat([first[None], steps[:-1]]).view_as(spikes)
            self.pending = steps[-1].clone()
        return narrow(spikes, x)

    def set_state(self, state: State, current: Tensor) -> None:
        if state:
            self.v = state[0]
            self.pending = state[1] if self.delay else None
        else:
            share = per_channel(self.initial, current.shape).to(widen(current))
            self.v = (share + self.rest).expand(current.shape).contiguous()

    def take_state(self) -> State:
        state = (self.v,) if self.pending is None else (self.v, self.pending)
        self.reset()
        return state

    def as_neuron(self) -> LIF:
        subtracts = (self.v_threshold, self.v_reset) == (1 / self.leak, None)
        clears = (self.v_threshold, self.v_reset, self.rest) == (1, 0, 0)
        if not (subtracts or clears):
            raise ValueError("A node's v_threshold or v_reset was changed, which LIF cannot follow. Set its threshold.")
        return LIF(
            self.threshold.clamp(min=MIN_THRESHOLD),
            self.leak,
            self.gamma,
            self.delay,
            initial=getattr(self, "initial", 0.0),
            reset="subtract" if subtracts else "zero",
            learn_threshold=isinstance(self.threshold, nn.Parameter),
        )

    def _run_stock(self, current: Tensor) -> Tensor:
        # In eval mode, SpikingJelly 0.0.0.0.14 skips the surrogate and silently cuts the gradient.
        training: bool = self.training
        self.training: bool = training or current.requires_grad
        try:
            return super().forward(current)
        finally:
            self.training = training


class PaperLIFNode(PaperNode, neuron.LIFNode):
    pass


class PaperIFNode(PaperNode, neuron.IFNode):
    pass


class NeuronNode(NeuronCell, Remembers, neuron.IFNode):
    """Neurons that SpikingJelly has no class for, in either step mode."""

    step_mode: str
    memory_names = ("_held",)
    functional_forward = call_on_states

    def __init__(self, source: Neuron) -> None:
        super().__init__(v_reset=None)
        self.register_memories()
        self.wrap(source)

    def forward(self, x: Tensor) -> Tensor:
        return self.run_steps([x]) if self.step_mode == "m" else self.run_steps([x[None]])[0]

    def reset(self) -> None:
        self.forget()

    def detach(self) -> None:
        self.detach_state()

    def named_memories(self) -> Any:
        refuse_nir()
        return super().named_memories()


def lif(
    threshold: PerChannel = 1.0,
    leak: float = LEAK,
    gamma: float = GAMMA,
    delay: bool = False,
    *,
    reset: Reset = "subtract",
    learn_threshold: bool = False,
    **options: Any,
) -> neuron.BaseNode:
    """A `LIFNode` (an `IFNode` for `leak=1`) with the spikes and gradients of `dct_encode.LIF`.

    It takes [N, ...] or, with `step_mode="m"`, [T, N, ...]. `options` are SpikingJelly's, such as `step_mode`
    and `store_v_seq`. The threshold is the node's `threshold`; `v` is in units of it, so leave `v_threshold` alone.
    With `reset="zero"`, one fixed threshold and no delay, it is the stock class itself, and has only `v_threshold`.
    Call the node itself, and not its `forward` methods: a hook gives its gradient the factor `gamma`.

    Examples:
        >>> lif(threshold=0.7, step_mode="m")(torch.full((4, 1), 0.4)).flatten()
        tensor([0., 1., 0., 1.])
    """
    if "learn_leak" in options:
        raise TypeError("SpikingJelly's LIFNode cannot learn its leak. Use dct_encode.LIF(learn_leak=True) instead.")
    one_of("reset", reset, RESETS)
    tensor = checked_threshold(threshold)
    leak = checked_leak(leak)
    gamma = checked_gamma(gamma)
    if reset == "subtract" or tensor.ndim or delay or learn_threshold:
        return paper_node(tensor, leak, gamma, delay, reset, learn_threshold, **options)
    # The next number up turns the node's >= into the paper's >.
    above = float(tensor.nextafter(2 * tensor))
    stock = {
        "v_threshold": above,
        "v_reset": 0.0,
        "detach_reset": True,
        "surrogate_function": surrogate.PiecewiseQuadratic(alpha=1 / above),  # Only its own reach the fused kernel.
    }
    node = (neuron.LIFNode if leak < 1 else neuron.IFNode)(**stock, **_leak_options(leak), **options)
    if gamma != 1:
        node.register_forward_hook(GradientScale(gamma))
        node.functional_forward = partial(call_on_states, node)
    return node


def paper_node(
    threshold: Tensor, leak: float, gamma: float, delay: bool, reset: Reset, learn_threshold: bool, **options: Any
) -> PaperNode:
    """`lif`, always as a subclass."""
    leaky = _leak_options(leak)
    leak = float(leak)
    stock = {"v_threshold": 1 / leak, "v_reset": None} if reset == "subtract" else {"v_threshold": 1.0, "v_reset": 0.0}
    kind = PaperLIFNode if leaky else PaperIFNode
    node = kind(
        surrogate_function=surrogate.PiecewiseQuadratic(alpha=1.0), detach_reset=True, **stock, **leaky, **options
    )
    node.adopt(threshold.detach().clone(), leak, gamma, delay, learn_threshold)
    return node


def _leak_options(leak: float) -> dict[str, Any]:
    if not leak:
        raise ValueError("SpikingJelly's LIFNode cannot express leak=0. Use a positive leak, or dct_encode.LIF.")
    return {"tau": 1 / (1 - float(leak)), "decay_input": False} if leak < 1 else {}
