"""Follow the variables through PyTorch, whose own autograd differentiates that stretch.

The user's code only ever holds tensors without a graph, so `no_grad`, `detach` and `numpy` keep
their meaning and nothing has to be undone. Each block of memory that depends on the variables has
a *twin*, a tensor on the same memory that does carry a graph. An operation is run once, on the
twins, and its result is handed back detached. Views and writes in place need no rules that way.
"""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from types import MethodType
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack

from pymoo_vmm.autodiff.failures import located
from pymoo_vmm.autodiff.interception.proxies import Proxy, pair, unproxied
from pymoo_vmm.autodiff.rules.basic import lift, note_tie
from pymoo_vmm.autodiff.tape import Node, Tape
from pymoo_vmm.autodiff.values import Traced, expose, leaves, node_of, plain, wrap

_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_EXITS = {"numpy", "item", "tolist"}
# These concern the tensor that the user holds, and not its numbers.
_FORMAL = {"__get__", "__len__", "__hash__", "size", "dim", "numel", "untyped_storage", "data_ptr"}
_FORMAL |= {"detach", "detach_", "squeeze_", "unsqueeze_", "t_", "transpose_"}
_FORMAL |= {"swapaxes_", "swapdims_"}
_TEXT = {"__repr__", "__format__"}
# The numbers leave for good, or the problem differentiates by itself.
_FAILURES = {"__float__", "__complex__", "__array__", "__dlpack__", "__reduce_ex__", "__deepcopy__"}
_FAILURES |= {"__set__", "requires_grad_"}
_WRITES = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "div", "pow", "mod")}
_WRITES.add("__setitem__")
# Where these switch exactly on a bound, the slope must be the one from inside the box.
_SWITCH_AT_ZERO = {"relu", "relu_", "leaky_relu", "abs", "abs_", "__abs__", "sign"}
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_SWITCH_AT_TIE = {"maximum", "minimum", *_COMPARISONS, *(f"__{name}__" for name in _COMPARISONS)}
# Constructors that PyTorch offers to no mode, and code whose operations it offers to none.
_TYPES = [getattr(torch, f"{kind}Tensor") for kind in ("", "Float", "Double", "Half", "BFloat16")]
_SCRIPTS = (torch.jit.ScriptModule, torch.jit.ScriptFunction)


class _TorchProxy(Proxy):
    """A type of tensors, or a network that may be called with NumPy's values."""

    __slots__ = ()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tape, target = pair(self)
        if tape.tensors is None:
            return target(*args, **kwargs)
        if isinstance(target, type):
            return tape.tensors.construct(target, args, kwargs)
        return tape.tensors.call(target, target.__call__, *args, **kwargs)


class Tensors(TorchFunctionMode):
    """The tensors of one traced call, in one thread."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape
        # The twins, by the address of their memory, which they keep from being used again.
        self.twins: dict[int, Any] = {}
        # Where the variables came in: PyTorch's leaf, and the node that it was made from.
        self.entries: list[tuple[Any, Node]] = []
        # Whether the operations that arrive are this class's own.
        self.busy = False
        self.has_grad = torch.is_grad_enabled()

    def start(self) -> None:
        """Become PyTorch's mode until the user's call ends."""
        self.tape.exits.append(self._stop)
        self.tape.tensors = self
        self.__enter__()

    def _stop(self) -> None:
        if isinstance(error := sys.exception(), KeyboardInterrupt):
            # It may have cut a `with` short, whose exit runs only when its frame is cleared.
            traceback.clear_frames(error.__traceback__)
            torch.set_grad_enabled(self.has_grad)
        if self in _get_current_function_mode_stack():
            self.__exit__(None, None, None)
        self.tape.tensors, self.twins, self.entries = None, {}, []

    def swap(self, item: Any) -> Any:
        """Return what stands for an item whose use the mode would not see, or else the item."""
        kind = type(item)
        if item is torch.from_numpy:
            return lambda array: self.construct(item, (array,), {})
        if kind is MethodType and issubclass(type(item.__self__), torch.nn.Module):
            return partial(self.call, item.__self__, item)
        # A proxy would hide the length and the items of a container.
        is_own = issubclass(kind, torch.nn.Module) and not hasattr(kind, "__len__")
        is_own = is_own and not kind.__module__.startswith("torch.")
        if is_own or issubclass(kind, _SCRIPTS) or any(item is own for own in (torch, *_TYPES)):
            return _TorchProxy(self.tape, item)
        return item

    def call(self, network: Any, method: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call a method of a network: as a copy if it gets NumPy's values, and else as it is."""
        if isinstance(network, _SCRIPTS):
            return self.apply(method, args, kwargs)
        if leaves((args, kwargs)):
            own = (network.forward if method == network.__call__ else method).__func__
            return self.tape.rebind(own)(self.tape.rebind(network), *args, **kwargs)
        return method(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if self.busy:
            return func(*args, **kwargs)
        if name in _CONSTRUCTORS:
            return self.construct(func, args, kwargs)
        if name in _FORMAL or (name == "requires_grad_" and False in (*args[1:], *kwargs.values())):
            return func(*args, **kwargs)
        if name in _EXITS and self.is_followed(args[0]):
            value = func(*args, **kwargs)  # raises where it would have
            traced = self.adopted(args[0])
            return traced if isinstance(value, np.ndarray) else getattr(traced, name)()
        if (name in _TEXT or name in _FAILURES) and any(map(self.is_followed, _tensors(args))):
            if name in _TEXT:
                self.tape.printed = self.tape.printed or located("a tensor was turned into text")
                return func(*args, **kwargs)
            self.tape.fail(f"Tensor.{name} has no derivative here")
        return self.apply(func, args, kwargs)

    def _quietly(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run our own operations, with a graph whatever the user's modes are."""
        busy, self.busy = self.busy, True
        try:
            with torch.inference_mode(False), torch.enable_grad():
                return function(*args)
        finally:
            self.busy = busy

    def construct(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Make a tensor from data that may hold traced values, or followed tensors."""
        position = int(func.__name__ == "new_tensor")
        if "data" in kwargs:
            kwargs = dict(kwargs)
            args = (*args, kwargs.pop("data"))
        data = self.adopted(args[position] if len(args) > position else None)
        if not any(map(node_of, leaves(data))):
            return func(*_mapped(_constant, args), **_mapped(_constant, kwargs))
        tensor = func(*args[:position], plain(args[position]), *args[position + 1 :], **kwargs)
        if tensor.requires_grad:
            self.tape.fail("the problem asks PyTorch for gradients by itself")
        if not self.tape.live or not tensor.is_floating_point():
            return tensor
        return self._quietly(self._enter, tensor, node_of(lift(self.tape, data)))

    def _enter(self, tensor: Any, node: Node) -> Any:
        leaf = tensor.clone().requires_grad_()
        self.entries.append((leaf, node))
        return self._show(leaf.clone())  # a leaf could not be written to

    def adopted(self, item: Any) -> Any:
        """Turn the followed tensors in `item` into traced arrays."""
        if not self.twins:
            return item
        return _mapped(lambda t: self._quietly(self._leave, t) if self.is_followed(t) else t, item)

    def _leave(self, tensor: Any) -> Any:
        result, entries = self._twin(tensor).clone(), self.entries[:]
        value = result.detach().cpu()
        value = (value.float() if value.dtype is torch.bfloat16 else value).numpy().copy()
        if result.is_complex():
            self.tape.fail("a complex tensor was turned into an array")
        node = Node(self.tape, value.shape, lambda node: _pull(node, result, entries))
        return wrap(self.tape, value, node)

    def apply(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Run any operation, on the twins if one of its arguments has one."""
        args, kwargs = _mapped(self._operand, (args, kwargs))
        if not self.twins or not any(map(self.is_followed, _tensors((args, kwargs)))):
            return func(*args, **kwargs)
        if kwargs.get("out") is not None:
            self.tape.fail("a tensor was written through out=")
            return func(*args, **kwargs)
        return self._quietly(self._on_twins, func, args, kwargs)

    def through(self, ufunc: Any, args: Any, kwargs: Any) -> Any:
        """Apply a ufunc of NumPy to followed tensors. As in a plain call, it gives a tensor."""
        # A method of a ufunc, `out=` and a result that is no float each have types of their own.
        if type(ufunc) is np.ufunc and not kwargs and len(args) == ufunc.nin:
            result = ufunc(*self.adopted(args))
            if isinstance(result, Traced):
                return self._operand(result)
        return ufunc(*args, **kwargs)

    def is_among(self, items: Any) -> bool:
        """Tell whether any of the items is a tensor."""
        return any(isinstance(item, torch.Tensor) for item in items)

    def _operand(self, item: Any) -> Any:
        if not isinstance(item, Traced):
            return unproxied(item)
        return self.construct(torch.as_tensor, (lift(self.tape, item),), {})

    def _on_twins(self, func: Any, args: Any, kwargs: Any) -> Any:
        name = getattr(func, "__name__", "")
        self.tape.path.append(name)
        if name in _SWITCH_AT_ZERO or name in _SWITCH_AT_TIE:
            self._note_tie(args[0], args[1] if name in _SWITCH_AT_TIE and len(args) > 1 else 0.0)
        if name in _WRITES or (name.endswith("_") and not name.endswith("__")):
            self._follow(args[0])
        originals: dict[int, Any] = {}
        weights = set()

        def swap(item: Any) -> Any:
            if not isinstance(item, torch.Tensor):
                return item
            if self.is_followed(item):
                twin = self._twin(item)
            else:
                twin = item.clone() if item.is_inference() else item.detach()
                weights.add(_address(item) if isinstance(item, torch.nn.Parameter) else 0)
            originals[id(twin)] = item
            return twin

        def save(tensor: Any) -> Any:
            # Code written for no_grad may overwrite what the graph still needs.
            return tensor.detach() if _address(tensor) in weights - {0} else tensor.detach().clone()

        args, kwargs = _mapped(swap, (args, kwargs))
        with torch.autograd.graph.saved_tensors_hooks(save, lambda tensor: tensor):
            result = func(*args, **kwargs)
        if type(result) is bool:
            self.tape.path.append("yes" if result else "no")
        return _mapped(lambda t: originals[id(t)] if id(t) in originals else self._show(t), result)

    def _note_tie(self, a: Any, b: Any) -> None:
        if torch.any(torch.as_tensor(a == b)):
            sides = (self.adopted(side) for side in (a, b))
            note_tie(*(s.detach().cpu().numpy() if torch.is_tensor(s) else s for s in sides))

    def _show(self, result: Any) -> Any:
        """Keep a result as the twin of its memory, and return what the user gets."""
        if not isinstance(result, torch.Tensor) or not result.requires_grad:
            return result
        if (address := _address(result)) and address not in self.twins:
            self.twins[address] = result
            self.tape.stored += 2 * result.numel()
            if not result.is_complex():
                self.tape.precision = max(self.tape.precision, torch.finfo(result.dtype).eps)
        elif result.layout is not torch.strided:
            self.tape.fail("a sparse tensor depends on the variables")
        return result.detach()

    def _follow(self, target: Any) -> None:
        """Give a twin to memory that is about to be written to."""
        if isinstance(target, torch.Tensor) and target.is_floating_point():
            whole = torch.empty(0, dtype=target.dtype, device=target.device)
            self.twins.setdefault(_address(target), whole.set_(target.untyped_storage()))

    def is_followed(self, item: Any) -> bool:
        """Tell whether an item is a tensor that depends on the variables."""
        if not isinstance(item, torch.Tensor) or not self.tape.live:
            return False
        address = _address(item)
        return bool(address) and address in self.twins

    def _twin(self, tensor: Any) -> Any:
        twin, layout = self.twins[_address(tensor)], _layout(tensor)
        if twin.is_complex() and not tensor.is_complex():
            twin = torch.view_as_real(twin)
        if twin.dtype is not tensor.dtype:
            self.tape.fail("a tensor's memory was read as another type")
            return tensor
        return twin if _layout(twin) == layout else twin.as_strided(*layout)


def _pull(node: Node, result: Any, entries: list[tuple[Any, Node]]) -> None:
    """Hand the adjoint of an array that left PyTorch back to the arrays that went in."""
    if not result.requires_grad:
        return
    inputs = [leaf for leaf, _ in entries]
    for row, adjoint in enumerate(node.adjoint, node.first):
        if not np.any(adjoint):
            continue
        # A power of 2 brings the adjoint into the range of float32 without rounding it.
        _, exponent = np.frexp(np.max(np.abs(adjoint), initial=0.0, where=np.isfinite(adjoint)))
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
            seed = torch.tensor(np.ldexp(adjoint, -exponent)).to(result)
            parts = torch.autograd.grad(result, inputs, seed, retain_graph=True, allow_unused=True)
        for part, (_, parent) in zip(parts, entries, strict=True):
            if part is not None:
                slopes = np.ldexp(part.cpu().double().numpy(), exponent)
                parent.add(row, slopes.reshape(1, *parent.shape))


def _address(tensor: Any) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout is torch.strided else 0


def _layout(tensor: Any) -> tuple[Any, Any, int]:
    return tensor.shape, tensor.stride(), tensor.storage_offset()


def _constant(item: Any) -> Any:
    return expose(item) if isinstance(item, Traced) else unproxied(item)


def _mapped(function: Callable[[Any], Any], item: Any) -> Any:
    """Apply a function to all that nested lists, tuples and dictionaries hold."""
    kind = type(item)
    if kind is dict:
        return {key: _mapped(function, entry) for key, entry in item.items()}
    if issubclass(kind, list | tuple) and kind is not torch.Size:
        entries = [_mapped(function, entry) for entry in item]
        return kind._make(entries) if hasattr(kind, "_make") else kind(entries)
    return function(item)


def _tensors(item: Any) -> Iterator[Any]:
    if isinstance(item, torch.Tensor):
        yield item
    elif issubclass(type(item), list | tuple | dict):
        for entry in item.values() if isinstance(item, dict) else item:
            yield from _tensors(entry)
