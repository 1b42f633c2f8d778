"""Temporary copies of functions, whose globals, closures and defaults are filtered."""

import operator
import sys
import threading
from functools import partial
from types import CellType, FunctionType
from typing import Any

from pymoo_vmm.autodiff.bytecode import facts, is_calling
from pymoo_vmm.autodiff.filters import (
    Filtered,
    unfiltered,
)
from pymoo_vmm.autodiff.lookups import argument, fetch, flush, rebind, watch
from pymoo_vmm.autodiff.scalars import BUILTINS
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import Traced


def copy_function(tape: Tape, function: Any, users: bool) -> Any:
    """Return a function with the same code. Only for one of the `users` are the reads judged."""
    known = facts(function.__code__)
    # A lock must not be released before the assignment that it guards has been passed on.
    racy = known.handles and threading.current_thread() is not threading.main_thread()
    copyable = known.copyable and not (known.stored_globals and racy)
    if users and (known.handles or not copyable):
        watch(tape)
    if users and (known.impure or not copyable):
        tape.taint()
    if not copyable:
        return function
    tape.copies[id(function)] = function, function  # ends the recursion of a recursive closure
    names = _Globals(tape, function, users)
    free = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    cells = tuple(
        _cell(tape, cell, name in known.stored_cells) if users and name != "__class__" else cell
        for name, cell in free
    )
    defaults = [function.__defaults__, function.__kwdefaults__]
    if users and any(defaults):
        defaults[0] = tuple(argument(tape, value) for value in defaults[0] or ())
        defaults[1] = {name: argument(tape, value) for name, value in (defaults[1] or {}).items()}
    copy = FunctionType(function.__code__, names, function.__name__, defaults[0], cells)
    copy.__kwdefaults__, copy.__dict__ = defaults[1], function.__dict__
    return copy


def _cell(tape: Tape, cell: CellType, assigned: bool) -> CellType:
    """Return a cell with filtered contents, unless some function assigns to the variable."""
    if id(cell) in tape.copies:
        known = tape.copies[id(cell)][1]
        if assigned and known is not cell:
            tape.notes.suspect("its values change when functions that share a variable are traced")
        return cell if assigned else known
    try:
        content = cell.cell_contents
    except ValueError:
        return cell
    swapped = content if assigned else argument(tape, content)
    if tape.reads and not tape.reads.note(getattr, cell, "cell_contents", swapped is not content):
        tape.taint()
    tape.copies[id(cell)] = cell, cell if swapped is content else CellType(swapped)
    return tape.copies[id(cell)][1]


class _Globals(dict[str, Any]):
    """The globals of a function, filtered as they are read."""

    def __init__(self, tape: Tape, function: Any, users: bool) -> None:
        self.tape, self.users = tape, users
        self.names, self.builtins = function.__globals__, function.__builtins__
        for key in ("__name__", "__package__", "__file__"):
            if key in self.names:
                self[key] = self.names[key]
        known = facts(function.__code__)
        self.stored = known.stored_globals
        if self.stored:
            tape.writers.append(self)
        if known.imports and users:
            self["__builtins__"] = self.builtins | {
                "__import__": partial(_import, tape, self.builtins)
            }

    def flush(self) -> None:
        for name in self.stored & self.keys():
            self.names[name] = unfiltered(self.pop(name))

    def __missing__(self, name: str) -> Any:
        tape = self.tape
        if not self.users:
            return rebind(tape, self.names[name])
        if tape.writers:
            flush(tape)
        if name in self.names:
            return fetch(tape, operator.getitem, self.names, name)
        found = fetch(tape, operator.getitem, self.builtins, name)
        if (
            name in _CALLED
            and not tape.closed
            and (name == "super" or is_calling(sys._getframe(1)))
        ):
            return partial(_CALLED[name], tape)
        return found


def _import(tape: Tape, builtins: Any, *args: Any, **kwargs: Any) -> Any:
    module = builtins["__import__"](*args, **kwargs)
    name = getattr(module, "__name__", "")
    if sys.modules.get(name) is not module:
        tape.taint()
        return module
    return fetch(tape, operator.getitem, sys.modules, name)


def _super(tape: Tape, *args: Any) -> Any:
    if not args:
        frame = sys._getframe(1)
        args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
    return Filtered(tape, super(*map(unfiltered, args)))


def _type(tape: Tape, *args: Any) -> Any:
    if len(args) != 1:
        return type(*args)
    return (
        args[0].__class__
        if isinstance(args[0], Traced)
        else rebind(tape, type(unfiltered(args[0])))
    )


def _map(tape: Tape, function: Any, *iterables: Any) -> Any:
    return map(partial(BUILTINS[float], tape) if function is float else function, *iterables)


_CALLED: dict[str, Any] = {function.__name__: rule for function, rule in BUILTINS.items()}
_CALLED |= {"super": _super, "type": _type, "map": _map}
