"""All that depends on the version of Python: what some code does, and what a frame is doing.

No documented hook tells `float(x)` from `dtype=float`, so this reads instructions through `dis`.
If the self-test fails, no function is copied and each is taken to have handlers.
NumPy's own protocols are still traced then, and anything else is a trace failure.
"""

import dis
import sys
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType, FunctionType

# The roles of instructions.
CALL = "the look-up of what is then called"
REMAINDER = "the operator %"
RAISE = "a raise statement"

# With these, Python reads or removes global names without asking the copy's dictionary.
_DIRECT = {"DELETE_GLOBAL", "LOAD_NAME", "LOAD_BUILD_CLASS"}
_DIRECT_NAMES = {"globals", "eval", "exec"}
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
# A call takes one more entry of the stack than its function. This is the effect of a load that
# pushes it too. Otherwise PUSH_NULL does: before the function, or from 3.13 after it.
_PREPARING = {"LOAD_GLOBAL": 2, "LOAD_ATTR": 1, "LOAD_METHOD": 1}
_NULL_IS_LAST = sys.version_info >= (3, 13)
# Python specialises code within this many runs, which must not change an answer.
_WARM_UP = 20
_SAMPLE = "def sample():\n global a\n try: import math as a\n finally: b(c), d.e(f.g % 1)"


@dataclass(frozen=True)
class CodeSummary:
    """What some code does, the functions defined inside it included. The defaults are the safe."""

    copyable: bool = False
    imports: bool = True
    handles: bool = True  # it has a `try` or a `with`
    stored_globals: tuple[str, ...] = ()
    stored_cells: tuple[str, ...] = ()


def _instructions(code: CodeType) -> list[dis.Instruction]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*dis.get_instructions(code), *(step for part in inner for step in _instructions(part))]


@lru_cache(maxsize=4096)
def _summary(code: CodeType) -> CodeSummary:
    steps = _instructions(code)

    def names(*kinds: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step.argval for step in steps if step.opname in kinds))

    kinds = {step.opname for step in steps}
    return CodeSummary(
        not kinds & _DIRECT and _DIRECT_NAMES.isdisjoint(names("LOAD_GLOBAL")),
        "IMPORT_NAME" in kinds,
        "PUSH_EXC_INFO" in kinds,
        names("STORE_GLOBAL"),
        tuple(name for name in names("STORE_DEREF", "DELETE_DEREF") if name in code.co_freevars),
    )


@lru_cache(maxsize=4096)
def _roles(code: CodeType) -> dict[int, str]:
    """Map offsets to roles. A frame may be anywhere within its instruction, caches included."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    roles, called, before = dict[int, str](), False, ""
    for step, after in zip(steps, [*steps[1:], None], strict=True):
        name, following = step.opname, after.opname if after else ""
        if name not in _ATTRIBUTES:  # a dotted name begins
            called = before == "PUSH_NULL" and not _NULL_IS_LAST
        called |= name in _PREPARING and dis.stack_effect(step.opcode, step.arg) == _PREPARING[name]
        called |= following == "PUSH_NULL" and _NULL_IS_LAST
        role = CALL if called and following not in _ATTRIBUTES else ""
        role = REMAINDER if name == "BINARY_OP" and "%" in step.argrepr else role
        role, before = RAISE if name == "RAISE_VARARGS" else role, name
        roles |= dict.fromkeys(range(step.offset, (after or step).offset + (not after)), role)
    return roles


def _self_test() -> bool:
    """Tell whether a copy of a sample is intercepted and read rightly, cold and warm."""
    seen = []

    class Names(dict[str, object]):
        def __missing__(self, name: str) -> "Names":
            frame = sys._getframe(1)
            seen.append(_roles(frame.f_code).get(frame.f_lasti))
            return self

        __getattribute__ = __call__ = __mod__ = __missing__

    try:
        sample = compile(_SAMPLE, __file__, "exec").co_consts[0]
        copy = FunctionType(sample, Names(__builtins__=__builtins__))
        for _ in range(_WARM_UP):
            copy()
        known = CodeSummary(True, True, True, ("a",))
        roles = [CALL, "", "", "", CALL, "", "", REMAINDER, ""]
        return seen == _WARM_UP * roles and _summary(sample) == known
    except Exception:
        return False


UNDERSTOOD = _self_test()


def summary(code: CodeType) -> CodeSummary:
    """Read the code of a function."""
    return _summary(code) if UNDERSTOOD else CodeSummary()


def role_at(code: CodeType, offset: int) -> str:
    """Return the role of the instruction at an offset, if it has one."""
    return _roles(code).get(offset, "") if UNDERSTOOD else ""


def callers_role() -> str:
    """Return the role of the instruction that has invoked the calling method."""
    frame = sys._getframe(2)
    return role_at(frame.f_code, frame.f_lasti)


def implicit_super() -> tuple[type, object]:
    """Return the arguments that a bare `super()` stands for, in the caller's caller."""
    frame = sys._getframe(2)
    return frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
