"""What the filter needs to know about a function before it runs a copy."""

import dis
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType

# With these, Python reads or removes global names behind the filter's back.
_DIRECT = {"DELETE_GLOBAL", "LOAD_NAME", "LOAD_BUILD_CLASS"}
_DIRECT_NAMES = {"globals", "eval", "exec"}
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
# Methods of arrays and tables that write somewhere, or draw random numbers.
_EFFECTS = """tofile dump sample plot hist boxplot info to_csv to_excel to_json to_pickle to_parquet
    to_sql to_hdf to_feather to_string to_clipboard to_html to_latex to_markdown to_xml to_stata"""


@dataclass(frozen=True)
class Facts:
    """What some code does, the functions defined inside it included."""

    copyable: bool
    imports: bool
    # Whether it has a `try` or a `with`.
    handles: bool
    # Whether it may have effects that the filter does not see.
    impure: bool
    stored_globals: frozenset[str]
    stored_cells: frozenset[str]


def _instructions(code: CodeType) -> list[dis.Instruction]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*dis.get_instructions(code), *(step for part in inner for step in _instructions(part))]


@lru_cache(maxsize=4096)
def facts(code: CodeType) -> Facts:
    """Read the code of a function."""
    steps = _instructions(code)

    def names(*kinds: str) -> frozenset[str]:
        return frozenset(step.argval for step in steps if step.opname in kinds)

    kinds, attributes = {step.opname for step in steps}, names(*_ATTRIBUTES)
    cells = names("STORE_DEREF", "DELETE_DEREF") & set(code.co_freevars)
    handles = "PUSH_EXC_INFO" in kinds
    # Special attributes lead around the filter, and a replay would not see an underflow raised.
    hidden = any(name.startswith("__") and name != "__init__" for name in attributes)
    hidden |= "errstate" in attributes and any(step.argval == "raise" for step in steps)
    return Facts(
        copyable=not kinds & _DIRECT and not names("LOAD_GLOBAL") & _DIRECT_NAMES,
        imports="IMPORT_NAME" in kinds,
        handles=handles,
        impure=hidden
        or bool(cells or attributes & set(_EFFECTS.split()) or "STORE_GLOBAL" in kinds),
        stored_globals=names("STORE_GLOBAL"),
        stored_cells=cells,
    )


@lru_cache(maxsize=4096)
def _calls(code: CodeType) -> frozenset[int]:
    # The lowest bit of LOAD_GLOBAL's argument prepares a call.
    steps = list(dis.get_instructions(code))
    found = {s.offset for s in steps if s.opname == "LOAD_GLOBAL" and (s.arg or 0) & 1}
    # In the source, a call begins where its function does, and before any of its arguments.
    starts = {_start(s) for s in steps if s.opname in ("CALL", "CALL_KW")} - {None}
    for step, after in pairwise(steps):
        is_last = step.opname in _ATTRIBUTES and after.opname not in _ATTRIBUTES
        if is_last and _start(step) in starts:
            found.add(step.offset)
    return frozenset(found)


def _start(step: dis.Instruction) -> tuple[int | None, int] | None:
    place = step.positions
    return None if place is None or place.col_offset is None else (place.lineno, place.col_offset)


def is_calling(frame: FrameType) -> bool:
    """Tell `float(x)` from `dtype=float`, or `np.float64(x)` likewise, during that look-up."""
    return frame.f_lasti in _calls(frame.f_code)


@lru_cache(maxsize=1024)
def _remainders(code: CodeType) -> frozenset[int]:
    steps = dis.get_instructions(code)
    return frozenset(s.offset for s in steps if s.opname == "BINARY_OP" and "%" in s.argrepr)


def is_formatting(frame: FrameType) -> bool:
    """Tell whether a frame that asks for a float is at a `%`, which then has text on its left."""
    return frame.f_lasti in _remainders(frame.f_code)
