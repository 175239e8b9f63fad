"""How a module of a framework's neurons takes its steps. Running it tells which of the usual forms it has."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..encoding.units import deferred_checks
from ..neuron.foreign import firing_modules, reset_all, takes_one_step
from ..torch_utils.modules import mode, tensors_in

FORMS = (
    "It must take one step [N, ...] and keep its state, or all steps as [T, N, ...] or [N, T, ...], or a still input "
    "that it repeats itself."
)


class Form(NamedTuple):
    """What one call of the module takes."""

    takes: str  # "one step", "time first", "batch first" or a "still input"
    flattens: bool = False

    def arguments(self, steps: Tensor) -> list[Tensor]:
        """The argument of each call, for the input of all steps [T, N, ...]."""
        x = steps.flatten(2) if self.flattens else steps
        if self.takes == "one step":
            return list(x)
        return [x if self.takes == "time first" else x.transpose(0, 1) if self.takes == "batch first" else x[0]]

    def run(self, module: nn.Module, steps: Tensor) -> list[Any]:
        """What each call returns, from rest. The module gets copies, which it may change in place."""
        reset_all(module)
        return [module(each.clone(memory_format=torch.contiguous_format)) for each in self.arguments(steps)]


class Call(NamedTuple):
    """A layer's first input and its outputs, each as [steps, N, ...]."""

    input: Tensor
    outputs: list[Tensor]


@contextmanager
def calls_of(layers: Iterable[nn.Module]) -> Iterator[dict[nn.Module, list[Call]]]:
    """Notes each call of these layers within the block."""
    calls = defaultdict(list)

    def note(layer: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        tensors = [each.detach().clone() for each in (*tensors_in((args, kwargs))[:1], *tensors_in(output))]
        first, *outputs = [each[None] for each in tensors] if takes_one_step(layer) else tensors
        calls[layer].append(Call(first, outputs))

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(note, with_kwargs=True))
        yield calls


def neurons_of(module: nn.Module) -> list[nn.Module]:
    """Its layers of neurons, also those that only integrate."""
    firing = firing_modules(module)
    return [layer for layer in module.modules() if layer in firing or hasattr(layer, "reset_mechanism")]


def find_form(module: nn.Module, steps: Tensor) -> tuple[Form, int]:
    """The form that takes each layer of neurons through these steps [T, N, ...], and a batch size that it takes.

    That size differs from T, so that the two axes can be told apart. It is N only if the module takes no other.
    """
    count, samples = steps.shape[:2]
    sizes = [5 if count == 3 else 3, *([samples] if samples not in (1, 3, count) else [])]
    forms = ("one step", "still input", "time first", "batch first")
    trials = []
    with torch.no_grad(), torch.random.fork_rng([]), mode(module, training=False), deferred_checks():
        for batch in sizes:
            for form in [
                Form(takes, flattens) for flattens in (False, True)[: 1 + (steps.ndim > 3)] for takes in forms
            ]:
                trials.append(_try(module, form, steps[:, torch.arange(batch, device=steps.device) % samples]))
                if trials[-1].fits:
                    return form, batch
    best = max(trials, key=lambda trial: trial.steps)
    if best.steps > count and not best.steps % count and best.form.takes != "still input" and not best.error:
        raise ValueError(
            f"The module takes a layer of neurons through {best.steps} steps for the encoder's {count}. Let it take "
            "one step for each of those, and give each place in the network neurons of its own."
        )
    if best.steps > 1 and not best.error:
        raise ValueError(
            f"The module takes its neurons through {best.steps} steps, but the encoder has {count}. Pass the "
            f"encoder that it learned on, with {best.steps} steps."
        )
    error = best.error or next((trial.error for trial in trials if trial.error), None)
    raise ValueError(
        f"The module does not run on this encoder's {count} steps of shape {list(steps.shape[2:])}"
        f"{f' ({error})' if error else ''}. {FORMS}"
    ) from error


class _Trial(NamedTuple):
    form: Form
    fits: bool
    steps: int  # The most that a layer of neurons took, of those that got the batch on the right axis.
    error: Exception | None


def _try(module: nn.Module, form: Form, steps: Tensor) -> _Trial:
    if form.takes == "one step":
        steps = steps[:2]
    error = None
    with calls_of(neurons_of(module)) as calls:
        try:
            form.run(module, steps)
        except Exception as raised:  # A module may refuse a shape in any way.
            error = raised
    reset_all(module)
    counts = {
        layer: sum(len(call.input) for call in each if call.input.shape[1:2] == steps.shape[1:2])
        for layer, each in calls.items()
    }
    if form.takes == "one step":
        fits = all(
            count == len(steps) == len(calls[layer]) and takes_one_step(layer) for layer, count in counts.items()
        )
        return _Trial(form, fits and bool(counts) and not error, 0, error)
    # A layer that takes all steps at once may be used twice.
    fits = all(n == len(steps) * (1 if takes_one_step(layer) else len(calls[layer])) for layer, n in counts.items())
    return _Trial(form, fits and bool(counts) and not error, max(counts.values(), default=0), error)


def picked(returned: Any, output: int | str | None) -> Tensor:
    """The output that the user chose, or else the first."""
    if output is not None:
        choices: Any = [returned] if isinstance(returned, Tensor) else returned
        try:
            returned = choices[output]
        except (LookupError, TypeError) as error:
            keys = list(choices) if isinstance(choices, Mapping) else list(range(len(choices or ())))
            raise ValueError(f"The module has no output {output!r}. Pass one of {keys} as output.") from error
    if not (tensors := tensors_in(returned)):
        raise ValueError(f"The module must return a tensor, but returns {returned!r:.60}.")
    return tensors[0]


def silent_output(count: int) -> ValueError:
    """The error for a module whose first output, of this many, never fires."""
    return ValueError(
        f"The module returns {count} outputs, and the first is 0 for all of this input, so every logit would be 0. "
        "Pick the one that it was trained on, such as output=1 for the membranes of (spikes, membranes)."
    )
