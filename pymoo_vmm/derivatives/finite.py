"""The source "finite": differences that stay inside the box, with an estimate of their error."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from pymoo_vmm.arrays import Array
from pymoo_vmm.derivatives.steps import ACCURACY, StepRule
from pymoo_vmm.outputs import CHUNK_ELEMENTS, DOUBLE
from pymoo_vmm.trials.space import Space

# A forward difference of at most this many times its estimated error may be all truncation.
_UNRESOLVED = 100
# The estimate of an error is rough, so a slope of up to this many times it may be 0.
_ERROR_MARGIN = 3
# Where no slopes could be measured, a bend is taken to hold over this share of the
# box. Otherwise the error near an objective's own minimum would be put far too high.
_ASSUMED_REACH = 0.1


class Values(Protocol):
    """Evaluates the points that a function returns, within a budget."""

    @property
    def spare(self) -> float:
        """The evaluations that are left."""

    def __call__(self, X: Callable[[], Array]) -> Array:
        """Return F, G and H side by side."""


def difference(
    evaluate: Values, box: Space, rule: StepRule, X: Array, values: Array, rows: Array, n_obj: int
) -> tuple[Array, Array, bool]:
    """Return the Jacobians, their errors, and whether the marked rows need central differences."""

    def probe(X: Array, values: Array, rule: StepRule) -> tuple[Array, Array]:
        stencil = Stencil(X, values, box, rule)
        return stencil.assemble(values, stencil.measure(evaluate, values))

    with np.errstate(all="ignore"):
        jacobian, error = probe(X, values, rule)
        if rule.central:
            return jacobian, error, True
        size = np.linalg.norm(jacobian * box.scale, axis=2)
        sloped = (size > 0) & rows
        # Gradients shrink as a run goes on, and forward differences may cease to resolve them.
        poor = (sloped & (error > ACCURACY * size))[:, :n_obj]
        # At a minimum in a corner no step can follow, so nothing else would show that it is one.
        unresolved = (sloped & (size < _UNRESOLVED * error))[:, :n_obj].any(axis=1)
        again = np.flatnonzero(unresolved & _touches_bound(X, box))
        again = again[: int(min(evaluate.spare / (2 * box.free.sum()), len(again)))]
        if len(again):
            central = replace(rule, central=True)
            jacobian[again], error[again] = probe(X[again], values[again], central)
    return jacobian, error, bool(poor.all(axis=1).mean() > 0.5)


def _touches_bound(X: Array, box: Space) -> Array:
    return np.any((np.equal(X, box.lower) | np.equal(X, box.upper)) & box.free, axis=1)


class Stencil:
    """The probes of some points. `targets[k, j, s]` is where probe s puts free variable j."""

    def __init__(self, X: Array, values: Array | None, box: Space, rule: StepRule) -> None:
        self.X, self.box, self.rule = X, box, rule
        self.free = np.flatnonzero(box.free)
        self.x = x = X[:, self.free]
        self.lower = box.lower[self.free] if box.inside else np.full(len(self.free), -np.inf)
        self.upper = box.upper[self.free] if box.inside else np.full(len(self.free), np.inf)
        length = box.length[self.free]
        step = rule.steps(len(X), values)[:, None] * length
        # The problem's own arithmetic on x rounds too, even where its values are near 0.
        least = np.sqrt(DOUBLE * np.abs(x) * np.minimum(np.abs(x), length))
        step = np.minimum(np.maximum(step, np.maximum(least, np.spacing(np.abs(x)))), length / 4)
        ahead = np.where(x + step <= self.upper, step, -step)
        offsets = [ahead]
        if rule.central:
            offsets.append(np.where(self._fits(x - ahead), -ahead, 2 * ahead))
        targets = x[..., None] + np.stack(offsets, axis=-1)
        self.targets = np.clip(targets, self.lower[:, None], self.upper[:, None])

    def _fits(self, x: Array) -> Array:
        return (self.lower <= x) & (x <= self.upper)

    def probes(self, which: Array) -> Array:
        """Return the probes with the given flat positions in `targets`."""
        point, variable, _ = np.unravel_index(which, self.targets.shape)
        probes = self.X[point]
        probes[np.arange(len(which)), self.free[variable]] = self.targets.flat[which]
        return probes

    def measure(self, evaluate: Values, values: Array) -> Array:
        """Evaluate all probes, and spend what is spare on the other side of failed ones."""
        results = np.empty((self.targets.size, values.shape[1]))
        self._evaluate(evaluate, np.arange(len(results)), results)
        failed = ~np.isfinite(results).all(axis=1).reshape(self.targets.shape)
        if failed.any():
            offsets = self.targets - self.x[..., None]
            other = self.x[..., None] + (2 * offsets[..., ::-1] if self.rule.central else -offsets)
            retry = failed & np.isfinite(values[:, None, None]).all(axis=3)
            retry &= self._fits(other.swapaxes(1, 2)).swapaxes(1, 2)
            if self.rule.central:
                retry &= ~failed[..., ::-1]
            which = np.flatnonzero(retry)[: int(min(evaluate.spare, retry.size))]
            self.targets.flat[which] = other.flat[which]
            self._evaluate(evaluate, which, results)
        return results

    def _evaluate(self, evaluate: Values, which: Array, results: Array) -> None:
        size = max(1, CHUNK_ELEMENTS // self.X.shape[1])
        for start in range(0, len(which), size):
            part = which[start : start + size]
            results[part] = evaluate(partial(self.probes, part))

    def assemble(self, values: Array, results: Array) -> tuple[Array, Array]:
        """Return the Jacobians and the 2-norm of each scaled gradient's error."""
        scale = self.box.scale[self.free]
        # Offsets as they were rounded, in scaled units: (points, variables, probes, 1).
        offsets = ((self.targets - self.x[..., None]) / scale[:, None])[..., None]
        change = results.reshape(*self.targets.shape, values.shape[1]) - values[:, None, None]
        quotients = change / offsets
        a, first = offsets[:, :, 0], quotients[:, :, 0]
        slope, step, gain = first, np.abs(a), 2 / np.abs(a)
        # Where a row is steeper than it was in the survey, it is taken to bend more too.
        growth = np.nan_to_num(_size(slope) / self.rule.slope, nan=1.0, posinf=1.0)
        truncation = self.rule.curvature * np.maximum(growth, 1.0) * step / 2
        if self.rule.central:
            b, second = offsets[:, :, 1], quotients[:, :, 1]
            both = np.isfinite(first) & np.isfinite(second)
            parabola = (b * first - a * second) / (b - a)
            slope = np.where(both, parabola, np.where(np.isfinite(first), first, second))
            gain = np.where(both & (a * b < 0), 1.0, 4.0) / step
            # The third derivative is guessed from the second, as for an exponential or a sine.
            bend = np.nan_to_num(np.abs(2 * (second - first) / (b - a)))
            reach = step if self.rule.slope.any() else _ASSUMED_REACH
            typical = np.maximum(_size(slope), np.maximum(self.rule.slope, bend * reach))
            third = np.maximum(bend * np.maximum(1.0, np.nan_to_num(bend / typical)), np.abs(slope))
            truncation = np.where(both, third * np.abs(a * b) / 6, truncation)
        rounding = self.rule.rounding(values)[:, None] / 2
        each = rounding * gain + truncation
        error = np.linalg.norm(each, axis=1)
        if self.rule.central:
            # A row whose probes rise all around a parabola's vertex has no slope but its error.
            rises = np.all(change > _UNRESOLVED * rounding[:, :, None], axis=2)
            vertex = rises & (np.abs(slope) <= np.minimum(_ERROR_MARGIN * each, bend * step / 2))
            is_minimum = np.all(vertex | ~change.any(axis=2), axis=1, keepdims=True)
            slope = np.where(is_minimum & _touches_bound(self.X, self.box)[:, None, None], 0, slope)
        jacobian = np.zeros((len(values), values.shape[1], self.X.shape[1]))
        jacobian[:, :, self.free] = slope.swapaxes(1, 2) / scale
        return jacobian, np.where(np.isnan(error), np.inf, error)


def _size(slope: Array) -> Array:
    return np.abs(np.nan_to_num(slope)).max(axis=1, keepdims=True, initial=0.0)
