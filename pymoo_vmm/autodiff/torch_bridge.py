"""Where a trace meets PyTorch. Nothing here imports it: it is used only once the user has.

`torch_mode` follows what PyTorch offers to a TorchFunctionMode. This file has the rest, which the
filter of `rebinding` brings: constructors that PyTorch offers to nobody, TorchScript, methods of
modules that take NumPy arrays, and tensors that are handed to NumPy, `math` or `float`.
"""

import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import leaves

_CONSTRUCTORS = ("Tensor", "FloatTensor", "DoubleTensor", "HalfTensor", "BFloat16Tensor")


def _torch() -> Any:
    """Return PyTorch, if it is loaded."""
    module = sys.modules.get("torch")
    return module if hasattr(module, "overrides") else None


def attach(tape: Tape) -> None:
    """Follow tensors for the rest of the user's call."""
    if tape.tensors is None and tape.live and _torch():
        from pymoo_vmm.autodiff.torch_mode import Tensors

        tape.exits.enter_context(Tensors(tape))


def is_open(item: Any) -> bool:
    """Tell whether the filter must see how an item of PyTorch's, or a network, is used."""
    torch = _torch()
    if torch is None:
        return False
    if isinstance(item, ModuleType):
        return item is torch
    if isinstance(item, type):
        return any(item is getattr(torch, name) for name in _CONSTRUCTORS)
    if isinstance(item, torch.jit.ScriptModule | torch.jit.ScriptFunction):
        return True
    # A filter would hide the length and the items of a container.
    is_users = isinstance(item, torch.nn.Module) and not type(item).__module__.startswith("torch.")
    return is_users and not hasattr(item, "__len__")


def stand_in(tape: Tape, item: Any) -> Any:
    """Return what stands for a function of PyTorch's."""
    attach(tape)
    return partial(construct, tape, item) if item is _torch().from_numpy else item


def construct(tape: Tape, function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a constructor of tensors."""
    if tape.tensors is None:
        return function(*args, **kwargs)
    return tape.tensors.construct(function, args, kwargs)


def is_network(item: Any) -> bool:
    """Tell whether an item is a module of PyTorch's, or a scripted function."""
    torch = _torch()
    return torch is not None and isinstance(item, torch.nn.Module | torch.jit.ScriptFunction)


def call_method(
    tape: Tape, rebind: Callable[..., Any], network: Any, method: Any, *args: Any, **kwargs: Any
) -> Any:
    """Call a method of a network: filtered if it gets NumPy's values, and else as it is."""
    tape.taint()
    jit = _torch().jit
    if tape.tensors is not None and isinstance(network, jit.ScriptModule | jit.ScriptFunction):
        return tape.tensors.apply(method, args, kwargs)  # its operations are offered to nobody
    if leaves((args, kwargs)):
        own = (network.forward if method == network.__call__ else method).__func__
        return rebind(tape, own)(rebind(tape, network), *args, **kwargs)
    return method(*args, **kwargs)


def adopted(tape: Tape, item: Any) -> Any:
    """Turn the tensors in `item` that depend on the variables into traced arrays."""
    return item if tape.tensors is None else tape.tensors.adopted(item)


def call_ufunc(tape: Tape, ufunc: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a ufunc of NumPy, which may get tensors."""
    if tape.tensors is None or not any(map(tape.tensors.is_followed, args)):
        return ufunc(*args, **kwargs)
    return tape.tensors.through(ufunc, args, kwargs)


def adopting(tape: Tape, function: Any) -> Any:
    """Let a stand-in for a function of NumPy or `math` take tensors too."""
    if tape.tensors is None:
        return function
    return lambda *args, **kwargs: function(*adopted(tape, args), **kwargs)
