"""Hand `GeneralLIF` to the kernels in kernels/general.c."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...neuron.general_step import RESET_RULES, GeneralConstants, GeneralState
from ...neuron.surrogates import SHAPES
from ...torch_utils.internals import without_autocast
from ..neurons import MemoryOrder
from . import library

PATTERNS = ("membrane", "current", "spike", "threshold", "leak", "decay", "gain", "feedback")
HOW = ("nothing", "subtract", "zero")
WHEN = ("before leak", "after charge", "at once")
WEIGHT_ROW_MULTIPLE = 64
COST = 4  # Of one neuron's step, in additions of a vector.


def has_kernel(currents: Tensor, constants: GeneralConstants) -> bool:
    """The few rare forms that have none run in plain torch."""
    weight = constants.recurrent_weight
    is_recurrent = weight is not None or constants.feedback is not None
    is_dense = weight is None or (weight.ndim == 2 and currents.shape[2:] == weight.shape[1:])
    is_rare = (constants.is_alpha and constants.reset == "subtract") or (constants.emits_membrane and is_recurrent)
    return is_dense and not is_rare and (constants.surrogate.shape in SHAPES or not torch.is_grad_enabled())


def run_steps(currents: Tensor, state: GeneralState, constants: GeneralConstants) -> tuple[Tensor, GeneralState]:
    """What `neuron.base.run_steps` gives for `general_step`."""
    if constants.recurrent_bias is not None:
        currents = currents + constants.recurrent_bias
    order = MemoryOrder(currents)
    gain = currents.new_ones(()) if constants.gain is None else constants.gain
    settings = constants.threshold, constants.leak, constants.decay, gain, constants.feedback
    patterns = [None if each is None else order.pattern(each) for each in (*state, *settings)]
    outputs, *last = _General.apply(constants, order.flat(currents), constants.recurrent_weight, *patterns)
    return order.shaped(outputs), GeneralState(*(order.shaped(each[None])[0] for each in last))


def _call(name: str, constants: GeneralConstants, x: Tensor, weight: Any, patterns: Any, **arguments: Any) -> None:
    how, when = RESET_RULES[constants.reset]
    arguments |= {key: each if each is None else library.readable(each) for key, each in zip(PATTERNS, patterns)}  # noqa: B905
    if weight is not None:
        arguments |= {"width": len(weight), "recurrent_rows": _filled_up(weight.T)}
    library.call(
        name,
        library.threads_for(x.numel() * COST),
        *x.shape,
        inputs=library.readable(x),
        how=HOW.index(how),
        when=WHEN.index(when),
        holds=constants.reset == "hold",
        has_synapse=constants.decay is not None,
        is_alpha=constants.is_alpha,
        rounds=constants.rounds,
        delay=constants.delay,
        emits_membrane=constants.emits_membrane,
        limit=constants.limit,
        **arguments,
    )


def _filled_up(rows: Tensor) -> Tensor:
    return library.readable(F.pad(rows, (0, -len(rows) % WEIGHT_ROW_MULTIPLE)))


class _General(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, constants: GeneralConstants, x: Tensor, weight: Tensor | None, *patterns: Any) -> Any:
        outputs = torch.empty_like(x)
        parts = PATTERNS[:1] if constants.decay is None else PATTERNS[:3]
        last = {f"last_{name}": library.empty(x.shape[1]) for name in parts}
        _call("general_forward", constants, x, weight, patterns, outputs=outputs, **last)
        is_recurrent = weight is not None or constants.feedback is not None
        ctx.save_for_backward(x, weight, outputs if is_recurrent else None, *patterns)
        ctx.constants = constants
        ctx.set_materialize_grads(False)
        return outputs, *last.values()

    @staticmethod
    def backward(ctx: Any, grad_outputs: Tensor | None, *grad_last: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("The neurons' kernel has no second derivative. Set fused = False on the neurons.")
        x, weight, spikes, *patterns = ctx.saved_tensors
        needed = dict(zip(("constants", "x", "weight", *PATTERNS), ctx.needs_input_grad, strict=True))
        grad_x = torch.empty_like(x)
        has_state = any(each is not None for each in grad_last) or any(needed[name] for name in PATTERNS[:3])
        grad_state = library.empty(3, x.shape[1] if has_state else 0).zero_()
        for row, grad in zip(grad_state, grad_last, strict=False):
            row += 0 if grad is None else grad
        grad_settings = library.empty(4, x.shape[1] if any(needed[name] for name in PATTERNS[3:7]) else 0)
        surrogate = ctx.constants.surrogate
        _call(
            *("general_backward", ctx.constants, x, weight, patterns),
            grad_outputs=torch.zeros_like(x) if grad_outputs is None else library.readable(grad_outputs),
            grad_inputs=grad_x,
            recurrent_columns=None if weight is None else _filled_up(weight),
            grad_state=grad_state,
            grad_settings=grad_settings,
            detach_reset=ctx.constants.detach_reset,
            **surrogate._replace(shape=list(SHAPES).index(surrogate.shape))._asdict(),
        )
        grads = dict(zip(PATTERNS, [*grad_state, *grad_settings], strict=False))
        if needed["weight"] or needed["feedback"]:
            first = patterns[2].repeat(x.shape[1] // len(patterns[2]))
            earlier = torch.cat([first[None], spikes[:-1]])
            grads |= {"weight": _outer(grad_x, earlier, len(weight))} if needed["weight"] else {}
            grads |= {"feedback": (grad_x * earlier).sum(0)} if needed["feedback"] else {}
        sums = (
            grads[name].view(-1, len(pattern)).sum(0) if needed[name] else None
            for name, pattern in zip(PATTERNS, patterns, strict=True)
        )
        return None, grad_x, grads.get("weight"), *sums


@without_autocast
def _outer(grad_x: Tensor, spikes: Tensor, width: int) -> Tensor:
    return grad_x.view(-1, width).T @ spikes.view(-1, width)
