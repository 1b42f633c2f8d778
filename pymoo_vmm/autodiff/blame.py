"""Find the line of the user's code at which a trace lost the derivative."""

import linecache
import sys
import traceback

from pymoo_vmm.outputs import TraceFailure

_NUMERICAL = ("numpy", "scipy", "autograd", "jax", "jaxlib", "pandas", "torch")
OURS = ("pymoo_vmm.autodiff", "pymoo_vmm.evaluation", "pymoo_vmm.outputs", "pymoo.core.")
PASSES = "pymoo_vmm.evaluation.passes"
_LIBRARIES = {*_NUMERICAL, *sys.stdlib_module_names}


def is_library(module: str) -> bool:
    """Tell whether a module belongs to Python or the numerical libraries."""
    return module.partition(".")[0] in _LIBRARIES


def blame(cause: str, error: BaseException | None = None) -> TraceFailure:
    """Attach the innermost line of user code, of the current stack or of a traceback."""
    if error is None:
        frames = list(traceback.walk_stack(sys._getframe()))
    else:
        frames = list(traceback.walk_tb(error.__traceback__))[::-1]
    for frame, number in frames:
        module = frame.f_globals.get("__name__") or ""
        if module == PASSES:
            break
        if not is_library(module) and not module.startswith(OURS):
            file = frame.f_code.co_filename
            if file == "<dynamic-code>":  # what cloudpickle leaves of the name, on a worker
                file = frame.f_globals.get("__file__", file)
            line = linecache.getline(file, number).strip()
            return TraceFailure(cause, f'  File "{file}", line {number}\n    {line}'.rstrip())
    return TraceFailure(cause)
