"""Nested dataclasses to and from dictionaries, lists, arrays and numbers, which name no class."""

import dataclasses
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

T = TypeVar("T")


def to_plain(value: Any) -> Any:
    """Return the value with dictionaries for dataclasses and values for enums. Shares arrays."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, dict):
        return {to_plain(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, set):
        return sorted(value)
    if type(value) in (list, tuple):
        return type(value)(to_plain(item) for item in value)
    return value


def from_plain(cls: type[T], data: Any) -> T:
    """Undo `to_plain`, as the type hints direct. A missing or unknown field is an error."""
    return _rebuild(cls, data)


def _rebuild(hint: Any, data: Any) -> Any:
    if data is None:
        return None
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        options = [option for option in arguments if option is not NoneType]
        if len(options) == 1:
            return _rebuild(options[0], data)
        if any(map(dataclasses.is_dataclass, options)) and isinstance(data, dict):
            raise TypeError(f"Plain data cannot tell the members of {hint} apart.")
        return data
    if origin is dict:
        return {_rebuild(arguments[0], k): _rebuild(arguments[1], v) for k, v in data.items()}
    if origin in (list, set) or (origin is tuple and arguments[-1] is ...):
        return origin(_rebuild(arguments[0], item) for item in data)
    if origin is tuple:
        return tuple(_rebuild(*pair) for pair in zip(arguments, data, strict=True))
    if isinstance(hint, type) and issubclass(hint, Enum):
        return hint(data)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return _dataclass(hint, data)
    return data


def _dataclass(cls: Any, data: dict[str, Any]) -> Any:
    hints, given = _hints(cls), dataclasses.fields(cls)
    if odd := data.keys() ^ {field.name for field in given}:
        raise ValueError(
            f"The checkpoint is damaged, or no release wrote it: its {cls.__name__} lacks or has "
            f"too many of the fields {sorted(odd)}."
        )
    values = {field.name: _rebuild(hints[field.name], data[field.name]) for field in given}
    instance = cls(**{field.name: values[field.name] for field in given if field.init})
    for field in given:
        if not field.init:
            object.__setattr__(instance, field.name, values[field.name])
    return instance


_hints = cache(get_type_hints)
