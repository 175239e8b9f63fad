"""`snntorch.Leaky` already follows the paper's equation; it lacks the gradient and the delay.

`utils.reset` reaches the neurons in a global list, which keeps them alive and to which no copy is added.
"""

import sys
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import snntorch as snn
import torch
from torch import Tensor, nn

from dct_encode.checks import one_of
from dct_encode.neuron.base import MIN_THRESHOLD, Neuron, State, checked_threshold
from dct_encode.neuron.lif import GAMMA, LEAK, LIF, RESETS, Reset, checked_gamma, checked_leak, fire
from dct_encode.torch_utils.tensors import PerChannel, narrow, per_channel, widen

from .._translation import NOT_IN_NIR, Cell, NeuronCell


class ListedLeaky(snn.Leaky):
    """A `Leaky` that the list reaches through a weak reference, as it does its copies."""

    _listed = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        snn.SpikingNeuron.instances.remove(self)
        enlist(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._listed:
            enlist(self)

    def __getattr__(self, name: str) -> Any:
        # snnTorch's exporter takes any `Leaky` for one that resets to zero, and has no other hook.
        read = name in ("beta", "threshold") and not torch.compiler.is_compiling()
        if read and sys._getframe(1).f_globals.get("__name__") == "snntorch.export_nir":  # noqa: SLF001
            return self.for_nir(name)
        return super().__getattr__(name)

    def for_nir(self, name: str) -> Tensor:
        """`beta` or `threshold` for each neuron, as the exporter needs them."""
        raise ValueError(f"NIR cannot express dct_encode's {type(self).__name__}. Export the layers around it alone.")

    def unlist(self) -> None:
        """Leave the list, so that other networks' resets cannot clear this neuron."""
        self._listed = False
        for entry in snn.SpikingNeuron.instances:
            if isinstance(entry, _Entry) and entry.neuron() is self:
                entry.neuron = lambda: None


class Resettable(ListedLeaky):
    """`utils.reset` only knows neurons, and resets one by assigning its `mem`. This poses as one."""

    _held: Any = None  # For those that are `HeldState` too.

    def __init__(self) -> None:
        nn.Module.__init__(self)
        enlist(self)

    @property
    def mem(self) -> Tensor:
        return torch.zeros(0)

    @mem.setter
    def mem(self, value: Tensor) -> None:
        self.forget()

    def forget(self) -> None:
        """Clear the state."""
        raise NotImplementedError


class _Entry(snn.Leaky):
    """Passes `mem` on. It stays when its neuron dies, as the list may be being walked just then, and is used again."""

    def __init__(self, neuron: snn.Leaky) -> None:
        nn.Module.__init__(self)
        self.neuron: Any = weakref.ref(neuron)

    @property
    def mem(self) -> Tensor:
        return getattr(self.neuron(), "mem", torch.zeros(0))

    @mem.setter
    def mem(self, value: Tensor) -> None:
        if (neuron := self.neuron()) is not None:
            neuron.reset_mem()  # snnTorch assigns only zeros here.


class EnlistsCopies:
    """An attribute for a stock `Leaky`. It is copied and pickled with that, and then puts the copy in the list."""

    def __init__(self, neuron: snn.Leaky) -> None:
        self.neuron = neuron

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        enlist(self.neuron)


def enlist(neuron: snn.Leaky) -> None:
    """Let `utils.reset` reach the neuron for as long as something else keeps it alive."""
    for entry in snn.SpikingNeuron.instances:
        if isinstance(entry, _Entry) and entry.neuron() is None:
            entry.neuron = weakref.ref(neuron)
            return
    snn.SpikingNeuron.instances.append(_Entry(neuron))


def triangle(threshold: float = 1.0, gamma: float = GAMMA) -> Callable[[Tensor], Tensor]:
    """The paper's surrogate as a `spike_grad`, elementwise on `mem - threshold`, for a neuron with this threshold.

    Examples:
        >>> neuron = snn.Synaptic(alpha=0.5, beta=0.9, threshold=0.7, spike_grad=triangle(0.7))
    """
    return partial(fire, threshold=float(checked_threshold(threshold)), gamma=checked_gamma(gamma))


class PaperLeaky(Cell, ListedLeaky):
    """Reads its threshold at every step, so the surrogate follows a learned or balanced one."""

    mem: Tensor
    beta: Tensor
    threshold: Tensor
    reset_mechanism: Reset
    initial: Tensor  # Only a translated `LIF` has it.

    def __init__(self, threshold: Tensor, leak: float, gamma: float, delay: bool, **options: Any) -> None:
        super().__init__(threshold.new_tensor(leak), threshold, spike_grad=triangle(gamma=gamma), **options)
        self.leak = leak  # As it was given; `beta` is rounded to the threshold's dtype.
        self.gamma = gamma
        self.delay = delay
        self.state_function = self._charge

    def forward(self, input_: Tensor, mem: Tensor | None = None) -> Any:
        if mem is None and hasattr(self, "initial") and self.mem.shape != input_.shape:
            self.set_state((), input_)
        before = self.mem if mem is None else mem
        result = super().forward(widen(input_), mem)
        spikes = result[0] if isinstance(result, tuple) else result
        if self.delay:
            spikes = self.fire(before) if before.shape == input_.shape else torch.zeros_like(spikes)
        spikes = narrow(spikes, input_)
        return (spikes, self.mem) if isinstance(result, tuple) else spikes

    def reset_mem(self) -> Tensor:
        if hasattr(self, "initial"):  # Empty, so that the next step starts from `initial`.
            self.mem = self.mem.new_zeros(0)
        return super().reset_mem()

    def set_state(self, state: State, current: Tensor) -> None:
        if state:
            (self.mem,) = state
        else:
            share = per_channel(self.initial, current.shape)
            self.mem = (share * self.threshold_for(current)).expand(current.shape).clone()

    def take_state(self) -> State:
        state = (self.mem,)
        self.mem = self.reset = self.mem.new_zeros(0)
        return state

    def as_neuron(self) -> LIF:
        unchanged = self.beta == self.beta.new_tensor(self.leak)
        return LIF(
            self.threshold.clamp(min=MIN_THRESHOLD),
            self.leak if unchanged else self.beta.clamp(0, 1).item(),
            self.gamma,
            self.delay,
            initial=getattr(self, "initial", 0.0),
            reset=self.reset_mechanism,
            learn_threshold=isinstance(self.threshold, nn.Parameter),
            learn_leak=isinstance(self.beta, nn.Parameter),
        )

    def for_nir(self, name: str) -> Tensor:
        if self.reset_mechanism != "zero" or self.delay or hasattr(self, "initial"):
            raise ValueError(f"snnTorch would export this neuron wrongly. {NOT_IN_NIR}")
        # No leak would be an infinite time constant. This one rounds to none in float32.
        beta = self.beta.double().clamp(0, 1 - 2**-30)
        return (beta if name == "beta" else self.threshold_for(self.mem)).expand(self.mem.shape[1:]).clone()

    def fire(self, mem: Tensor) -> Tensor:
        threshold = self.threshold_for(mem)
        return fire(mem - threshold, threshold, self.gamma)

    def mem_reset(self, mem: Tensor) -> Tensor:
        return (mem > self.threshold_for(mem)).to(mem.dtype)

    def _charge(self, current: Tensor) -> Tensor:
        if self.reset_mechanism == "zero":
            return self.beta.clamp(0, 1) * self.mem * (1 - self.reset) + current
        return self.beta.clamp(0, 1) * self.mem + current - self.reset * self.threshold_for(current)

    def threshold_for(self, x: Tensor) -> Tensor:
        return per_channel(self.threshold, x.shape).clamp(min=MIN_THRESHOLD)


class NeuronLeaky(NeuronCell, Resettable):
    """Neurons that snnTorch has no class for, one step [N, ...] per call, with their state inside until a reset."""

    reset_mechanism = "subtract"  # It fires, which tools read from this.

    def __init__(self, neuron: Neuron) -> None:
        super().__init__()
        self.wrap(neuron)

    def forward(self, input_: Tensor) -> Tensor:
        return self.run_steps([input_[None]])[0]


def lif(
    threshold: PerChannel = 1.0,
    leak: float = LEAK,
    gamma: float = GAMMA,
    delay: bool = False,
    *,
    reset: Reset = "subtract",
    learn_threshold: bool = False,
    learn_leak: bool = False,
    init_hidden: bool = False,
    output: bool = False,
) -> snn.Leaky:
    """An `snntorch.Leaky` with the spikes and gradients of `dct_encode.LIF`, one step [N, ...] per call.

    `init_hidden` and `output` are snnTorch's; the other arguments are those of `dct_encode.LIF`.

    Examples:
        >>> neuron = lif(threshold=0.7)
        >>> spikes, mem = neuron(torch.tensor([[0.5, 0.9]]), neuron.reset_mem())
        >>> spikes
        tensor([[0., 1.]])
    """
    one_of("reset", reset, RESETS)
    options = {
        "reset_mechanism": reset,
        "learn_threshold": learn_threshold,
        "learn_beta": learn_leak,
        "init_hidden": init_hidden,
        "output": output,
    }
    return PaperLeaky(checked_threshold(threshold), checked_leak(leak), checked_gamma(gamma), delay, **options)
