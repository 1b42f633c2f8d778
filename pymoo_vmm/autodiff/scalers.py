"""scikit-learn's scalers, which often stand around a network. Each shifts and scales columns."""

from functools import partial
from typing import Any

import numpy as np

from pymoo_vmm.autodiff import torch_bridge
from pymoo_vmm.autodiff.dispatch import attempt
from pymoo_vmm.autodiff.tape import Tape
from pymoo_vmm.autodiff.values import UntraceableError, lift, plain, restated

# The power of `scale_` by which `transform` multiplies.
_POWERS = {"StandardScaler": -1, "RobustScaler": -1, "MaxAbsScaler": -1, "MinMaxScaler": 1}
_DIRECTIONS = {"transform": 1, "inverse_transform": -1}


def is_scaler(item: Any) -> bool:
    """Tell whether an item is one of these scalers. A subclass may do something else."""
    return type(item).__name__ in _POWERS and type(item).__module__.startswith("sklearn.")


def stand_in(tape: Tape, method: Any) -> Any:
    """Return what stands for a bound method of a scaler."""
    tape.taint()
    if method.__name__ not in _DIRECTIONS:
        return method
    return torch_bridge.adopting(
        tape, lambda *args, **kwargs: attempt(partial(_scaled, method), method, args, kwargs)
    )


def _scaled(method: Any, tape: Tape, X: Any) -> Any:
    scaler = method.__self__
    if not scaler.copy or getattr(scaler, "clip", False):
        raise UntraceableError
    value = method(plain(X))
    if type(value) is not np.ndarray:
        raise UntraceableError
    power = _POWERS[type(scaler).__name__] * _DIRECTIONS[method.__name__]
    tape.steps = None  # a replay would lack the shift
    return restated(lift(tape, X) * (1.0 if scaler.scale_ is None else scaler.scale_**power), value)
