"""NumPy as people write it gets the Jacobian that central differences give."""

import copy
import dataclasses
import functools
import json
import math
import pickle
from math import exp

import autograd.numpy as anp
import numpy as np
import pymoo.gradient.toolbox as toolbox
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats
from autograd.extend import defvjp, primitive
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import array, sin, zeros
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem
from scipy.spatial.distance import cdist

from pymoo_vmm.autodiff.rules import partials
from tests.derivatives.support import Made, Oracle, by_pymoo, central, differentiated, interior

pytestmark = pytest.mark.filterwarnings("ignore:Using finite differences")

A = np.random.default_rng(0).normal(size=(4, 4))
SPD = A @ A.T + 4 * np.eye(4)
W = np.array([1.0, 2.0, 3.0, 4.0])
SPARSE = scipy.sparse.csr_array(A)
GRID = np.linspace(0, 2, 7)


def edits_in_place(x):
    y = x * 2
    y[1:] += y[:-1] ** 2
    y[0] = 3.0
    y *= x
    y /= 1 + x[2]
    return y


def edits_x(x):
    x -= 0.1
    x[0] = x[1] * x[2]
    x **= 2
    return x


def writes_through_views(x):
    y = x.copy()
    square = y.reshape(2, 2)
    head = y[:2]
    square.T[0] *= x[3]
    head += sin(y[2:])
    return y * square.ravel()


def writes_through_a_flat_copy(x):
    y = np.outer(x, W).T.copy()
    y.ravel()[1] = x[2] ** 2
    return y


def swaps(x):
    y = x**2
    y[0], y[1] = y[1], y[0]
    y[[2, 3]] = y[[3, 2]]
    return y


def masks(x):
    y = np.zeros_like(x)
    big = x > 0.8
    y[big] = np.log(x[big])
    y[~big] += x[~big] ** 3
    return y


def accumulates(x):
    total, alias = np.zeros(4), None
    for i in range(3):
        total += x**i * x[i]
        alias = total if alias is None else alias
    return alias


def assembles_stiffness(x):
    K = zeros((5, 5))
    for i, k in enumerate(x):
        K[np.ix_([i, i + 1], [i, i + 1])] += k * array([[1, -1], [-1, 1]])
    return np.linalg.solve(K[1:, 1:], W)


def integrates(x):
    state = np.array([1.0, 0.0])
    path = np.empty((10, 2))
    for step in range(10):
        state = state + 0.1 * np.array([state[1], -x[0] * state[0] - x[1] * state[1] + x[2]])
        path[step] = state
    return path[:, 0]


def iterates(x):
    root = 1.0
    while abs(root * root - x[0]) > 1e-14:
        root = (root + x[0] / root) / 2
    return root


def reuses_a_constant(x):
    weights, total = W.copy(), 0
    for _ in range(3):
        total = total + weights * x + weights @ x
        weights += 1
    return total


def scatters(x):
    y = np.zeros(2)
    np.add.at(y, [0, 1, 0, 0], x**2)
    return y


def fills_a_diagonal(x):
    M = A.copy()
    np.fill_diagonal(M, x)
    return M @ W


def fills_a_copy(x):
    y = W.copy()
    y[:2] = x[:2]
    return y**2


def adds_to_a_viewed_constant(x):
    y = W * 2
    head = y[:2]
    y += x
    return head * x[3]


def adds_in_a_helper(x):
    def add(target):
        target += x

    y = np.arange(4.0) + np.linspace(0, 1, 4)
    add(y)
    return y**2


STORE = np.zeros(4)
HEAD = STORE[:2]


def writes_a_stored_array(x):
    STORE[:] = x
    return HEAD * x[3]


def survives_a_refusal(x):
    try:
        return math.exp(x[0]) + x[1]
    except TypeError:
        return x[1]


class Beam:
    def __init__(self, width):
        self.width = width

    @property
    def area(self):
        return np.prod(np.asarray(self.width))

    def __call__(self, load):
        return np.array([load[0] / self.area, 1.0])


class Model:
    def respond(self, x):
        y = np.zeros(2)
        y[0] = np.asarray(x).prod()
        return y

    __call__ = respond


@dataclasses.dataclass(frozen=True)
class Spring:
    wire: float

    def rate(self):
        return math.pow(self.wire, 4)


MODEL = ALIAS = Model()
PARTS = [Model(), Model()]
LAWS = {"a": lambda x: math.exp(x[0]), "b": lambda x: np.array([x[1], 1.0]).prod()}


def imports_inside(x):
    from math import sin

    import numpy

    y = numpy.zeros(2)
    y[0] = sin(x[0])
    return y


@primitive
def softplus(x):
    return np.array([math.log1p(math.exp(v)) for v in x])


defvjp(softplus, lambda ans, x: lambda g: g / (1 + np.exp(-x)))


@functools.cache
def cached(*x):
    return x[0] * x[1]


EXACT = {
    **{
        f.__name__: f
        for f in (
            *(edits_in_place, edits_x, writes_through_views, swaps, masks, accumulates),
            *(assembles_stiffness, integrates, iterates, reuses_a_constant, scatters),
            *(fills_a_copy, adds_to_a_viewed_constant, adds_in_a_helper, fills_a_diagonal),
        )
    },
    "asarray": lambda x: np.asarray(x, dtype=float) ** 2,
    "array": lambda x: np.sin(np.array(x)),
    "atleast": lambda x: np.atleast_2d(x)[0] * np.atleast_1d(x[0]),
    "builtins": lambda x: sum(v**2 for v in x) + max(x) * min(x[0], 1) + abs(x[1]) + pow(x[2], 3),
    "sorted": lambda x: np.array(sorted(x.tolist())) * W,
    "branch": lambda x: x[0] ** 2 if x[1] > 0.8 else -x[2],
    "lists": lambda x: np.sum([x[0] ** 2, x[1]]) + np.sqrt([x[2], 2.0]) + np.mean([x, x**2]),
    "int index": lambda x: W[int(x[0])] * x + round(x[1]) + math.floor(x[2]) + math.ceil(x[3]),
    "clip": lambda x: np.clip(x, 0.5, 1.1) ** 2 + x.clip(min=x[0]),
    "interp": lambda x: np.interp(x, GRID, GRID**2) + np.interp(0.3, W / 4, x),
    "interp ends": lambda x: np.interp(x, [0.5, 1], [1, 2], left=0.0, right=3.0),
    "where": lambda x: np.where(x > 0.8, np.sqrt(x - 0.8), x**2),
    "select": lambda x: np.select([x < 0.5, x < 1], [x, x**2], x**3),
    "piecewise": lambda x: np.piecewise(x, [x < 0.8], [np.sin, np.exp]),
    "out": lambda x: np.divide(1, x, out=np.zeros_like(x), where=x > 0.8),
    "matrix": lambda x: x @ A @ x + A.dot(x) + np.dot(x, A) + x.T.dot(W) + np.matmul(A, x),
    "outer": lambda x: np.outer(x, x**2) + np.kron(x, W).reshape(4, 4) + np.subtract.outer(x, W),
    "einsum": lambda x: np.einsum("i,ij,j", x, A, x) + np.einsum("ij,j->i", A, x),
    "tensordot": lambda x: np.tensordot(A, x, 1) + np.inner(x, x) + np.vdot(x, W),
    "cross": lambda x: np.cross(x[:3], x[1:] ** 2),
    "solve": lambda x: np.linalg.solve(SPD + np.diag(x), x) + np.linalg.solve(SPD, x),
    "inv, det": lambda x: np.linalg.inv(SPD + np.diag(x)) * np.linalg.det(A + np.outer(x, W)),
    "solve, broadcast": lambda x: np.linalg.solve(SPD + np.outer(x, W), np.stack([A, SPD * x])),
    "solve, stacked": lambda x: np.linalg.solve(np.stack([SPD, SPD + np.outer(x, W)]), x),
    "one triangle": lambda x: np.linalg.cholesky(SPD + np.outer(x, W / 4)),
    "other triangle": lambda x: np.linalg.eigvalsh(SPD + np.outer(x, W), "U"),
    "own distance": lambda x: np.linalg.norm(x.reshape(2, 1, 2) - x.reshape(2, 2), axis=-1),
    "root of a mask": lambda x: np.sqrt((x > 0.8) * x) + np.sqrt((W - 1) * x),
    "decimals": lambda x: np.round(x, 14) * round(x[0], 14) + x.round() * x,
    "slogdet": lambda x: np.linalg.slogdet(SPD + np.diag(x))[1],
    "cholesky": lambda x: np.linalg.cholesky(SPD + np.outer(x, x)),
    "eigvalsh": lambda x: np.linalg.eigvalsh(SPD + np.outer(x, x)),
    "matrix_power": lambda x: np.linalg.matrix_power(A * x, 3) + np.linalg.multi_dot([A, A, x]),
    "norms": lambda x: np.array([np.linalg.norm(x - 1, p) for p in (None, 1, 3, np.inf)]),
    "statistics": lambda x: x.std() + np.var(x, ddof=1) + np.median(x) + np.average(x, weights=W),
    "nan statistics": lambda x: np.nansum(x**2) + np.nan_to_num(np.log(x - 0.8)),
    "running": lambda x: np.cumsum(x) * np.cumprod(x) + x.prod() + np.ptp(x),
    "diff": lambda x: np.diff(x**2) + np.trapezoid(x**2, W) + np.gradient(x**3)[1:],
    "order": lambda x: np.sort(x) * W + x[np.argsort(-x)] ** 2 + x[x.argmax()],
    "joins": lambda x: np.concatenate([x, [1.0]]) * np.append(x, x[0]) + np.hstack((2, x)),
    "r_": lambda x: np.r_[0.0, x] ** 2 + np.c_[x, x].sum(),
    "pad, insert": lambda x: np.pad(x, 1)[1:] * np.insert(x, 1, 2.0),
    "moves": lambda x: np.roll(x, 1) * x[::-1] + np.tile(x[:2], 2) * np.repeat(x[2:], 2),
    "split": lambda x: np.split(x, 2)[0] * np.array_split(x, 2)[1],
    "polyval": lambda x: np.polyval(W, x) + np.polyval(x, 0.3),
    "convolve": lambda x: np.convolve(x, x[:2], "same"),
    "linspace": lambda x: np.linspace(x[0], x[1], 4) ** 2,
    "angles": lambda x: np.arctan2(x, x[0]) + np.hypot(x, 2) + np.deg2rad(x) + np.sinc(x),
    "powers": lambda x: 2**x + x ** x[0] + np.power(x, W) + np.square(x) + np.cbrt(x) + 1 / x,
    "logs": lambda x: np.log10(x) + np.log1p(x) + np.logaddexp(x, 1) + np.tanh(x) + np.fabs(x),
    "steps": lambda x: x % 0.4 + np.floor(x) * x + np.sign(x - 1) * x + (x > 1) * x,
    "sparse": lambda x: SPARSE @ x + SPARSE.T.dot(x) + x @ SPARSE,
    "special": lambda x: scipy.special.erf(x) * scipy.special.gamma(x) + scipy.special.expit(x),
    "logsumexp": lambda x: scipy.special.logsumexp(x) + scipy.special.softmax(x),
    "scipy.linalg": lambda x: scipy.linalg.norm(x) + scipy.linalg.solve(SPD + np.diag(x), W),
    "copies": lambda x: copy.deepcopy(x) * copy.copy(x) * x.astype(float) * x.flatten(),
    "item": lambda x: x.sum().item() * x,
    "format": lambda x: len(f"{x[0]:.3f} {x}") * 0 + x,
    "autograd.numpy": lambda x: anp.array([anp.dot(x, x), anp.sum(anp.where(x > 1, x, 0))]),
    "toolbox": lambda x: toolbox.array([toolbox.sum(x**2), toolbox.linalg.norm(x)]),
    "memory order": writes_through_a_flat_copy,
    "isinstance": lambda x: np.array(x) * (1 + isinstance(MODEL, Model)),
    "identity": lambda x: np.array(x) * (1 + (MODEL is ALIAS)),
    "try": survives_a_refusal,
    "exact type": lambda x: np.array(x) + (type(MODEL) is Model) + (type(x) is np.ndarray),
    "float as a type": lambda x: x.astype(float) * isinstance(float(x[0]), float) * float("2"),
    "imported from math": lambda x: exp(x[0]) * x,
    "imported inside": imports_inside,
    "objects in a list": lambda x: sum(part.respond(x) for part in PARTS) + PARTS[1](x),
    "functions in a dictionary": lambda x: LAWS["a"](x) + sum(f(x) for f in LAWS.values()),
    "percent": lambda x: len("%.3f %g" % (x[0], x[1])) * 0 + x,  # noqa: UP031
    "json": lambda x: len(json.dumps({"x": x.tolist()})) * 0 + x,
    "frozen": lambda x: Spring(x[0]).rate(),
    "default": lambda x, f=math.sin: f(x[0]),
    "own primitive": softplus,
    "own class": lambda x: Beam(x[:2])(x[2:]),
    "own object": lambda x: MODEL.respond(x) + MODEL(x),
    "partial": functools.partial(lambda x, c: np.array([x[0] * c, 1.0]), c=2),
}

# These may be exact or differenced, but never wrong.
HARD = {
    "out by position": lambda x: (np.take(W, [0, 1, 2, 3], 0, y := x * 1), y * x)[1],
    "__float__": lambda x: x[0].__float__() * x,
    "meshgrid": lambda x: np.multiply(*np.meshgrid(x, x**2)),
    "stored view": writes_a_stored_array,
    "text": lambda x: float(f"{x[0]}") * x,
    "percent": lambda x: float("%.17g" % x[0]) * x,  # noqa: UP031
    "json": lambda x: json.loads(json.dumps(x.tolist()))[0] * x,
    "tiny float": lambda x: 1e-3 * x[0].__float__() + x,
    "float in one corner": lambda x: x * (x[0].__float__() if x[1] > 1.3 else x[0]),
    "cache": lambda x: cached(*x) + x,
    "pickle": lambda x: pickle.loads(pickle.dumps(x)) * x,
    "complex": lambda x: np.abs(1 / (1 + 1j * x)),
    "fft": lambda x: np.abs(np.fft.rfft(x)) ** 2,
    "vectorize": lambda x: np.vectorize(math.exp)(x) * x,
    "flat": lambda x: x.flat[1] * x,
    "np.matrix": lambda x: np.asarray(A.view(np.matrix) @ x[:, None]),
    "masked": lambda x: np.ma.masked_less(x, 0.1).sum() * x,
    "percentile": lambda x: np.percentile(x, 30) * x,
    "svd": lambda x: np.linalg.svd(A * x)[1] + np.linalg.eigh(SPD + np.diag(x))[0],
    "lstsq": lambda x: np.linalg.lstsq(SPD, x)[0] * np.polyfit(W, x, 1)[0],
    "bincount": lambda x: np.bincount([0, 1, 0, 1], x**2),
    "unique": lambda x: np.unique(x) * W,
    "cdist": lambda x: cdist(x[None], A) + x,
    "spline": lambda x: scipy.interpolate.CubicSpline(GRID, GRID**3)(x) + x,
    "stats": lambda x: scipy.stats.norm.cdf(x) + x,
    "expm": lambda x: scipy.linalg.expm(0.1 * A * x),
    "quad": lambda x: scipy.integrate.quad(lambda t: np.exp(x[0] * t), 0, 1)[0] + x,
    "brentq": lambda x: scipy.optimize.brentq(lambda t: t**3 - x[0], 0, 2, xtol=1e-15) + x,
}


def scalar_pair(function):
    def objectives(x):
        first = x[0] * 1.0
        result = np.ravel(function(x))
        return [first, result @ np.cos(np.arange(len(result)))]

    return Made(objectives, elementwise=True)


def assert_right(problem, source="autograd", count=6):
    X = interior(problem, count)
    kept = X.copy()
    oracle, values, slopes = differentiated(problem, X)
    assert source in (None, oracle.source)
    np.testing.assert_array_equal(X, kept)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values, by_pymoo(problem, X), rtol=1e-12, atol=1e-13)
        truth = central(problem, X)
    tolerance = 1e-7 if oracle.source == "autograd" else 1e-5
    np.testing.assert_allclose(slopes.jacobian, truth, atol=tolerance * np.abs(truth).max())


@pytest.mark.parametrize("name", EXACT)
def test_exact(name):
    assert_right(scalar_pair(EXACT[name]))


@pytest.mark.parametrize("name", HARD)
def test_never_wrong(name):
    assert_right(scalar_pair(HARD[name]), None, 20)


def loops_over_rows(X):
    F = np.full((len(X), 2), np.nan)
    for i, x in enumerate(X):
        F[i] = x @ x, np.sin(x).sum()
    return F


def masks_rows(X):
    F = np.ones((X.shape[0], 2))
    far = X[:, 0] > 0.8
    F[far, 0] = X[far, 1] ** 2
    F[:, 1] *= X.prod(axis=1)
    F[~far] += X[~far, 2:]
    return F


def unpacks_columns(X):
    a, b, *rest = X.T
    return np.vstack((a * b, rest[0] / rest[1])).T


def stiffness_of_each_row(X):
    K = SPD + X[:, :, None] * np.eye(4)
    return np.linalg.solve(K, np.broadcast_to(W[:, None], (len(X), 4, 1)))[:, :2, 0]


BATCHED = {
    **{
        f.__name__: f for f in (loops_over_rows, masks_rows, unpacks_columns, stiffness_of_each_row)
    },
    "comprehension": lambda X: np.array([[x @ x, x[0]] for x in X]),
    "apply_along_axis": lambda X: np.apply_along_axis(lambda x: x[:2] * x[2:], 1, X),
    "einsum": lambda X: [np.einsum("ki,ij,kj->k", X, A, X), np.einsum("...i,i", X, W)],
    "matrices": lambda X: [((X @ A) * X).sum(1), (A @ X.T)[0]],
    "diagonal": lambda X: [np.diag(X @ A @ X.T), X.dot(W)],
    "distances": lambda X: np.linalg.norm(X[:, None] - A[:2], axis=2),
    "a constant column": lambda X: np.column_stack([X[:, 0], np.ones(len(X))]),
    "hstack": lambda X: np.hstack([X[:, [0]], X.max(axis=1, keepdims=True)]),
    "the same column twice": lambda X: np.stack([X[:, 0]] * 2, axis=-1),
    "a view of X": lambda X: X[:, 1:3],
    "c_": lambda X: np.c_[X[:, 0], X.std(axis=1)],
    "sparse": lambda X: (SPARSE @ X.T).T[:, :2] + (X @ SPARSE)[:, 2:],
}


@pytest.mark.parametrize("count", [1, 2, 4, 7])
@pytest.mark.parametrize("name", BATCHED)
def test_batched(name, count):
    assert_right(Made(BATCHED[name]), count=count)


class Keeper(ElementwiseProblem):
    def __init__(self):
        super().__init__(n_var=4, n_obj=2, xl=0.2, xu=1.5)
        self.Q, self.log, self.best, self.notes = SPD.copy(), [], np.inf, {"f": []}

    @staticmethod
    def load(x):
        return np.array([x[0], 1.0, x[1], 0.0])

    @property
    def energy(self):
        return np.asarray(self.x) @ self.Q @ self.load(self.x)

    def _evaluate(self, x, out, *args, **kwargs):
        self.x = x
        out["F"] = [self.energy, x.sum()]
        self.best = min(self.best, out["F"][0])
        self.log.append((x.copy(), out["F"]))
        self.notes["f"].append(out["F"][1])
        self.notes["last"] = x


def test_a_problem_that_keeps_things_holds_plain_numbers():
    problem = Keeper()
    assert_right(problem)
    differentiated(problem, interior(problem, 2))
    assert {type(problem.x), type(problem.notes["last"])} == {np.ndarray}
    assert {type(x) for x, _ in problem.log} == {np.ndarray}
    assert {type(f) for f in [problem.best, *problem.notes["f"]]} == {np.float64}


def test_functions_that_share_a_variable():
    shared = np.zeros(4)

    def first(x):
        nonlocal shared
        shared = np.array(x) ** 2
        return shared[0]

    assert_right(FunctionalProblem(4, [first, lambda x: shared.sum()], xl=0.2, xu=1.5))


class Buffered(Problem):
    def __init__(self, lazy):
        super().__init__(n_var=4, n_obj=2, xl=0.2, xu=1.5)
        self.work = None if lazy else np.zeros((500, 4))

    def _evaluate(self, X, out, *args, **kwargs):
        if self.work is None:
            self.work = np.zeros((500, 4))
        self.work[: len(X)] = X**2
        out["F"] = self.work[: len(X), :2] + X[:, 2:]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stored_buffer(lazy):
    assert_right(Buffered(lazy), None)


class Remembering(ElementwiseProblem):
    """Skips the work when it is asked for the same point again."""

    def __init__(self):
        super().__init__(n_var=4, n_obj=2, xl=0.2, xu=1.5)
        self.memory = []

    def _evaluate(self, x, out, *args, **kwargs):
        known = [f for y, f in self.memory[-50:] if np.array_equal(x, y)]
        self.memory.append((x.copy(), known[0] if known else x[:2] * x[2:]))
        out["F"] = self.memory[-1][1]


def test_a_remembered_answer_is_not_taken_for_a_constant():
    problem = Remembering()
    X = interior(problem, 3)[[0, 1, 2, 0]]
    slopes = differentiated(problem, X, check=False)[2]
    np.testing.assert_allclose(slopes.jacobian, central(problem, X), atol=1e-5)


class WarmStarted(Made):
    """Takes the cube root of x³ by Newton's method, from the last answer."""

    root = np.ones(4)

    def _evaluate(self, x, out, *args, **kwargs):
        while np.abs(miss := self.root**3 - x**3).max() > 1e-13:
            self.root = self.root - miss / (3 * self.root**2)
        out["F"] = self.root[:2] * self.root[2:]


def test_a_warm_start_that_skips_the_work_is_differenced():
    problem = WarmStarted(None, elementwise=True)
    X = interior(problem, 2)[[0, 0, 1]]
    slopes = differentiated(problem, X)[2]
    np.testing.assert_allclose(slopes.jacobian, central(problem, X), atol=1e-4)


def test_objects_among_the_outputs_hold_plain_numbers():
    problem = Made(lambda x: {"F": x[:2], "beam": Beam(x)}, elementwise=True)
    found = Oracle(problem).evaluate(interior(problem, 2))
    assert {type(beam.width) for beam in found.extras["beam"]} == {np.ndarray}


class Shifted(Problem):
    def __init__(self, inner):
        super().__init__(n_var=inner.n_var, n_obj=2, xl=inner.xl, xu=inner.xu)
        self.inner = inner

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = self.inner.evaluate(0.9 * X, return_values_of=["F"]) + 1


class Derived(Made):
    def _evaluate(self, x, out, *args, **kwargs):
        super()._evaluate(x, out, *args, **kwargs)
        out["F"][:, 0] *= np.array(x)[:, 3]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Shifted(get_problem("zdt1", n_var=4)),
        lambda: Shifted(scalar_pair(masks)),
        lambda: Derived(masks_rows),
    ],
)
def test_nested_problems(make):
    assert_right(make())


def test_constraints_as_an_objective():
    assert_right(ConstraintsAsObjective(get_problem("tnk")), None)


@pytest.mark.parametrize("name", partials._scipy())
def test_scipy_functions(name):
    function = getattr(scipy.special, name)
    first = (lambda x: 1.5) if partials._scipy()[name][0] is None else (lambda x: x[::-1])
    assert_right(scalar_pair(lambda x: function(*(first(x), x / 2)[-function.nin :])), count=2)


def test_a_nan_slope_stays_in_its_own_row_and_branch():
    problem = Made(lambda X: [X[:, 0] ** 2, np.where(X[:, 1] > 1, np.sqrt(X[:, 1] - 1), X[:, 2])])
    slopes = differentiated(problem, np.full((1, 4), 0.5))[2]
    np.testing.assert_array_equal(slopes.jacobian[0], [[1, 0, 0, 0], [0, 0, 1, 0]])


@pytest.mark.parametrize("convert", [np.array, np.vectorize(float)])
def test_a_trace_that_fails_after_the_check_hands_over(convert):
    def outputs(x):
        return {"F": x[:2], "dF": np.eye(2, 4), "G": convert(x) ** 2 if x[0] > 1.4 else x**2}

    problem = Made(outputs, n_ieq_constr=4, elementwise=True)
    oracle = differentiated(problem, np.full((1, 4), 0.5))[0]
    X = np.array([[1.45, 1, 1, 1], [0.3, 1, 1, 1]])
    found = oracle.evaluate(X)
    slopes = oracle.differentiate(X, found.values, found.jacobian)
    assert oracle.n_eval == problem.seen
    assert slopes.error.any() == (convert is not np.array)
    np.testing.assert_allclose(slopes.jacobian, central(problem, X), atol=1e-5)


def edit(y, step, other):
    match step:
        case 0:
            y[:, 1:] *= other[:, :-1]
        case 1:
            y[:, [0, 2]] = np.sin(other[:, 1:3])
        case 2:
            y += other.mean(axis=1, keepdims=True)
        case 3:
            y.T[0] = 0.5
        case 4:
            np.tanh(other, out=y)
        case 5:
            y[:, W > 2] -= other[:, :1]
    return [y[:, ::-1], y.copy(), np.cos(y @ A), y.T.T][step % 4]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(*[st.integers(0, 9)] * 3), min_size=1, max_size=7))
def test_random_programs_of_views_and_edits(program):
    def run(X):
        arrays = [X, X * X]
        for step, a, b in program:
            arrays.append(edit(arrays[a % len(arrays)], step, arrays[b % len(arrays)]))
        return [arrays[-1] @ W, sum(arrays) @ A[0]]

    assert_right(Made(run), count=3)
