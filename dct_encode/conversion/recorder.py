"""Note a layer for each operation that a model really performs on its input.

Unlike a symbolic tracer, this lets `forward` have optional arguments, and branch or loop on sizes.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..checks import UnsupportedError
from ..layers import reading
from ..layers.reading import KEEP_BATCH, Call, require
from ..layers.shape import PartsFirst, Permute, Slice
from ..layers.symbolic import SizeLog, map_leaves, symbolic
from ..network.graph import INPUT, Node
from ..neuron.qcfs import QCFS
from ..torch_utils.modules import tensors_in

# These look at a tensor's shape or type, not at its values.
QUERIES = {
    *("size", "dim", "ndimension", "numel", "nelement", "len", "stride", "repr", "type", "get_device"),
    *("is_contiguous", "is_floating_point", "is_complex", "shape", "ndim", "dtype", "device", "layout"),
    *("requires_grad", "is_cuda", "is_cpu", "is_mps", "is_meta", "is_nested", "is_quantized", "is_sparse"),
    *("zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"),
    *("new_tensor", "grad_fn", "is_leaf"),
}
TAKE_A_PATTERN = ("to", "type_as", "view_as", "reshape_as", "expand_as")  # Of their argument, only its form counts.
READS_VALUES = "A graph cannot trace a forward that branches on a tensor's values, or writes into part of a tensor."


class Recorder(TorchFunctionMode):
    """Runs a model once. An operation that cannot be converted becomes a placeholder, and is noted in `blockers`."""

    def __init__(self) -> None:
        super().__init__()
        self.nodes: list[Node] = []
        self.blockers: dict[str, str] = {}  # For a node that cannot be converted, what to use instead.
        self.operations: dict[str, str] = {}  # What the user would call each node's operation.
        self.escapes: list[str] = []  # Nodes whose values left torch, and may have steered the model.
        self._signals: dict[int, tuple[Tensor, str]] = {}  # Holding each tensor keeps its id from being reused.
        self._parts_first: set[str] = set()
        self._modules: list[tuple[str, nn.Module]] = []
        self._paused = 0
        self.size_log = SizeLog()
        self.shapes: dict[str, torch.Size] = {}  # Of each node's output.

    def run(self, model: nn.Module, x: Tensor) -> Any:
        """The model's output."""
        self._signals[id(x)] = x, INPUT
        self.example = x
        self.shapes[INPUT] = x.shape
        return self._run(model, x)

    def _run(self, model: nn.Module, x: Tensor) -> Any:
        if any(isinstance(module, torch.jit.ScriptModule) for module in model.modules()):
            raise ValueError("Cannot trace a TorchScript module. Pass the nn.Module that it was made from.")
        root = nn.Sequential(model) if self._is_one_layer(model) else model
        with ExitStack() as hooks:
            hooks.callback(setattr, self.size_log, "active", False)
            for name, module in root.named_modules():
                hooks.enter_context(module.register_forward_pre_hook(self._entering(name), prepend=True))
                hooks.enter_context(module.register_forward_hook(self._leave, with_kwargs=True))
            with self:
                return root(x)

    def name_of(self, value: Any) -> str | None:
        """The node whose output this is, if it depends on the input."""
        return self._signals[id(value)][1] if id(value) in self._signals else None

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self._unlogged():
            return self._record(function, args, kwargs or {})

    def _record(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result = function(*args, **kwargs)
        name = (function.__self__ if function.__name__ == "__get__" else function).__name__
        signals = [each for each in tensors_in((args, kwargs)) if id(each) in self._signals]
        if self._paused or not signals:
            return result
        if name in ("size", "shape"):
            sizes = self._sizes(signals[0])
            return torch.Size(sizes) if isinstance(result, torch.Size) else sizes[(*args, *kwargs.values())[1]]
        if name.strip("_") in QUERIES:
            return result
        if name in TAKE_A_PATTERN:
            if id(args[0]) not in self._signals:
                return result
            if name.endswith("_as") and name != "type_as":
                name = name.removesuffix("_as")
                args = args[0], self._sizes(signals[1]) if len(signals) > 1 else result.shape
                kwargs = {}
            signals = signals[:1]
        if result is signals[0] and not (name.endswith("_") or kwargs.get("inplace") or "out" in kwargs):
            result = result.view_as(result)  # Such as dropout in eval mode: other readers of its input must not get it.
        args, kwargs = map_leaves((args, kwargs), self._before_its_cast)
        self._note_function(reading.plain_name(name), signals, result, args, kwargs)
        return result

    def _note_function(self, name: str, signals: list[Tensor], result: Any, args: Any, kwargs: dict[str, Any]) -> None:
        sizes = self._sizes(signals[0])
        parts = tensors_in(result)
        for index, part in enumerate(parts):
            self._note(Call(name, signals, part, sizes, index), lambda call: reading.read_function(call, args, kwargs))
        if not parts:
            self.escapes.append(self._add(Call(name, signals, signals[0]), nn.Identity(), READS_VALUES))

    def _note_module(self, module: nn.Module, signals: list[Tensor], output: Any) -> None:
        for part in tensors_in(output) if signals else ():
            self._note(Call("", signals, part), lambda call: reading.read_module(call, module))

    def _is_one_layer(self, module: nn.Module) -> bool:
        """Whether the module's own name and type stand for what it computes."""
        is_torchs = type(module).__module__.startswith(("torch.nn", "torch.ao.nn"))
        return isinstance(module, QCFS) or (is_torchs and not isinstance(module, nn.Sequential))

    def _is_read_whole(self, module: nn.Module) -> bool:
        return self._is_one_layer(module) and reading.has_reader(module)

    @contextmanager
    def _unlogged(self) -> Iterator[None]:
        """What torch and the readers do with sizes says nothing about the model."""
        was_active = self.size_log.active
        self.size_log.active = False
        try:
            yield
        finally:
            self.size_log.active = was_active

    def _sizes(self, signal: Tensor) -> tuple[int, ...]:
        """The shape, in symbolic numbers but for the batch size."""
        name = self.name_of(signal)
        others = (
            symbolic(signal.size(axis), {"size_of": (name, axis)}, self.size_log) for axis in range(1, signal.ndim)
        )
        return *signal.shape[:1], *others

    def _before_its_cast(self, value: Any) -> Any:
        """`int(height * 0.5)` is a plain number. Guess that an equal one is it; a run at other sizes checks that."""
        cast = self.size_log.cast
        if type(value) is not int or value not in cast:
            return value
        cast.append(cast.pop(cast.index(value)))  # Of a square's equal sides, the next use gets the other.
        return cast[-1]

    def _entering(self, name: str) -> Callable[[nn.Module, Any], None]:
        def enter(module: nn.Module, args: Any) -> None:
            self._modules.append((name, module))
            self._paused += self._is_read_whole(module)

        return enter

    def _leave(self, module: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        if self._is_read_whole(module):
            if self._paused == 1:
                self._note_module(module, [each for each in tensors_in((args, kwargs)) if self.name_of(each)], output)
            self._paused -= 1
        self._modules.pop()

    def _note(self, call: Call, read: Callable[[Call], nn.Module | None]) -> None:
        moved = [each for each in call.signals if self.name_of(each) in self._parts_first]
        try:
            require(not moved or len(call.signals) == 1, KEEP_BATCH)
            layer = self._read_part(call) if moved else read(call)
            name = self._signals[id(call.x)][1] if layer is None else self._add(call, layer.eval())
        except UnsupportedError as error:
            name = self._add(call, nn.Identity(), str(error))
        self._signals[id(call.result)] = call.result, name

    def _read_part(self, call: Call) -> nn.Module:
        """`qkv.permute(2, 0, 3, 1, 4)` moves the batch, but `unbind(0)` or an index puts it first again."""
        index = (call.result.storage_offset() - call.x.storage_offset()) // max(1, call.x.stride(0))
        picks_one = call.name in ("unbind", "getitem", "select") and 0 <= index < len(call.x)
        require(bool(picks_one) and call.result.is_set_to(call.x[index]), KEEP_BATCH)
        return Slice([index])

    def _add(self, call: Call, layer: nn.Module, hint: str | None = None) -> str:
        sources = tuple(self._signals[id(signal)][1] for signal in call.signals)
        is_parts_first = isinstance(layer, PartsFirst)
        name = self._append(call.name, Permute(layer.order) if isinstance(layer, PartsFirst) else layer, sources)
        self.shapes[name] = (call.result.transpose(0, 1) if is_parts_first else call.result).shape
        if is_parts_first:
            self._parts_first.add(name)
        if hint:
            self.blockers[name] = hint
        return name

    def _append(self, function: str, layer: nn.Module, sources: tuple[str, ...], suffix: str = "") -> str:
        """The node is named after the module that is running, and after the function unless that is all it does."""
        path, module = self._modules[-1]
        stem = (path if self._is_one_layer(module) else f"{path}.{function}".lstrip(".")) + suffix
        name = stem
        use = 1
        while name in self.operations or name == INPUT:
            use += 1
            name = f"{stem}_{use}"
        self.nodes.append(Node(name, layer, sources))
        self.operations[name] = type(module).__name__ if self._is_one_layer(module) else function
        return name


def write_out_attention(ann: nn.Module) -> None:
    """Change the model in place. Attention with other options stays as it is, and is refused by name."""
    for module in ann.modules():
        plain = type(module) is nn.MultiheadAttention and module.bias_k is None and not module.add_zero_attn
        if plain and module.batch_first and module.in_proj_weight is not None:
            vars(module)["forward"] = partial(_attend, module)


def _attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    key_padding_mask: Tensor | None = None,
    need_weights: bool = True,
    attn_mask: Tensor | None = None,
    *args: Any,
    **options: Any,
) -> Any:
    mask = None
    if attn_mask is not None:
        mask = _added(attn_mask if attn_mask.ndim == 2 else attn_mask.unflatten(0, (-1, module.num_heads)))
    if key_padding_mask is not None:
        mask = _added(key_padding_mask[:, None, None]) + (0 if mask is None else mask)
    biases = [None] * 3 if module.in_proj_bias is None else module.in_proj_bias.chunk(3)
    heads = (
        F.linear(x, weight, bias).unflatten(2, (module.num_heads, module.head_dim)).transpose(1, 2)
        for x, weight, bias in zip((query, key, value), module.in_proj_weight.chunk(3), biases, strict=True)
    )
    query, key, value = heads
    mixed = (
        F.scaled_dot_product_attention(query, key, value, None if mask is None else mask.to(query.dtype))
        .transpose(1, 2)
        .flatten(2)
    )
    return F.linear(mixed, module.out_proj.weight, module.out_proj.bias), None


def _added(mask: Tensor) -> Tensor:
    """As a term of the scores. Here True forbids a place, and in `scaled_dot_product_attention` it allows one."""
    return mask if mask.is_floating_point() else torch.where(mask, -torch.inf, 0)
