"""Temporary copies of functions, whose globals, closures and defaults give stand-ins."""

import operator
import sys
import threading
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType
from typing import Any

from pymoo_vmm.autodiff.interception.handlers import watch
from pymoo_vmm.autodiff.interception.interpreter import CALL, callers_role, implicit_super, summary
from pymoo_vmm.autodiff.interception.proxies import Proxy, argument, fetch, flush, unproxied
from pymoo_vmm.autodiff.rules.scalars import BUILTINS, to_float
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import Traced

# Methods of arrays and tables that write somewhere, or draw random numbers.
_EFFECTS = """tofile dump sample plot hist boxplot info to_csv to_excel to_json to_pickle to_parquet
    to_sql to_hdf to_feather to_string to_clipboard to_html to_latex to_markdown to_xml to_stata"""


@lru_cache(maxsize=4096)
def _is_impure(code: CodeType) -> bool:
    """Tell whether some code may have effects that no proxy sees."""
    known = summary(code)
    # Special attributes lead around a proxy, and a replay would not see an underflow raised.
    hidden = any(name.startswith("__") and name != "__init__" for name in known.attributes)
    hidden |= "errstate" in known.attributes and "raise" in known.texts
    stores = known.stored_cells or known.stored_globals
    return hidden or bool(stores or set(known.attributes) & set(_EFFECTS.split()))


def copy_function(tape: Tape, function: Any, users: bool) -> Any:
    """Return a function with the same code. Only for one of the `users` are the reads judged."""
    known = summary(function.__code__)
    # A lock must not be released before the assignment that it guards has been passed on.
    racy = known.handles and threading.current_thread() is not threading.main_thread()
    copyable = known.copyable and not (known.stored_globals and racy)
    if users and (known.handles or not copyable):
        watch(tape)
    if users and (_is_impure(function.__code__) or not copyable):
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
    """Return a cell with a stand-in, unless some function assigns to the variable."""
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
    """The globals of a function, fetched as they are read."""

    def __init__(self, tape: Tape, function: Any, users: bool) -> None:
        self.tape, self.users = tape, users
        self.names, self.builtins = function.__globals__, function.__builtins__
        for key in ("__name__", "__package__", "__file__"):
            if key in self.names:
                self[key] = self.names[key]
        known = summary(function.__code__)
        self.stored = known.stored_globals
        if self.stored:
            tape.writers.append(self)
        if known.imports and users:
            self["__builtins__"] = self.builtins | {
                "__import__": partial(_import, tape, self.builtins)
            }

    def flush(self) -> None:
        for name in filter(self.__contains__, self.stored):
            self.names[name] = unproxied(self.pop(name))

    def __missing__(self, name: str) -> Any:
        tape = self.tape
        if not self.users:
            return tape.rebind(self.names[name])
        flush(tape)
        if name in self.names:
            return fetch(tape, operator.getitem, self.names, name)
        found = fetch(tape, operator.getitem, self.builtins, name)
        if name in _CALLED and not tape.closed and (name == "super" or callers_role() == CALL):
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
    return Proxy(tape, super(*map(unproxied, args or implicit_super())))


def _type(tape: Tape, item: Any, *rest: Any) -> Any:
    if rest:
        return type(item, *rest)
    return item.__class__ if isinstance(item, Traced) else tape.rebind(type(unproxied(item)))


def _map(tape: Tape, function: Any, *iterables: Any, **options: Any) -> Any:
    return map(partial(to_float, tape) if function is float else function, *iterables, **options)


_CALLED: dict[str, Any] = BUILTINS | {"super": _super, "type": _type, "map": _map}
