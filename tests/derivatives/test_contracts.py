"""What pymoo accepts of a problem is accepted here."""

import copy
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from scipy import sparse

from pymoo_vmm import check_gradients
from pymoo_vmm.outputs import dense
from tests.derivatives.support import (
    Made,
    Oracle,
    bowl_slopes,
    bowls,
    by_pymoo,
    central,
    differentiated,
    interior,
    opaque,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("name", ["data", "vars", "name", "vtype", "bounds", "layout", "inner"])
@pytest.mark.parametrize("content", [np.array([1.0, 0.5]), ["a", "b"], {"a": 1}, "lorry", 3])
def test_any_attribute_name_is_the_users(name, content):
    problem = Made(bowls)
    setattr(problem, name, content)
    report = check_gradients(problem, n_points=1)
    assert report and report.source == "autograd"


def products(x):
    return x[..., :2, None] * x[..., None, 1:]


def product_slopes(x):
    unit = np.eye(4)
    return unit[:2, None] * x[..., None, 1:, None] + x[..., :2, None, None] * unit[1:]


@pytest.mark.parametrize("count", [1, 2, 6])
@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize(
    "outputs",
    [
        lambda x: {"G": products(x)},
        lambda x: {"G": products(x).reshape(-1, 1)},
        lambda x: {"G": products(x).ravel()},
        lambda x: {"G": products(x), "dG": product_slopes(x)},
        lambda x: {"G": products(x), "dG": product_slopes(x).reshape(-1, 4)},
        lambda x: {"G": products(x), "dG": product_slopes(x).ravel()},
    ],
)
def test_outputs_that_pymoo_reshapes_in_order(outputs, elementwise, count):
    problem = Made(lambda x: {"F": bowls(x)} | outputs(x), n_ieq_constr=6, elementwise=elementwise)
    X = interior(problem, count)
    oracle, values, slopes = differentiated(problem, X)
    assert oracle.jacobian_cost == 0
    np.testing.assert_allclose(values, by_pymoo(problem, X), rtol=1e-14)
    np.testing.assert_allclose(slopes.jacobian, central(problem, X), atol=1e-8)


SPARSE = {
    "one matrix": (True, sparse.csr_matrix),
    "one array": (True, sparse.coo_array),
    "rows": (True, lambda J: [sparse.csr_array(row[None]) for row in J]),
    "a matrix a point": (False, lambda J: [sparse.csc_array(one) for one in J]),
    "stacked": (False, lambda J: sparse.vstack([sparse.csr_array(one) for one in J])),
}


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("name", SPARSE)
def test_sparse_derivatives(name, traced, count):
    elementwise, pack = SPARSE[name]
    A = np.array([[1.0, 0, 0, 2], [0, 3, 0, 0]])

    def outputs(x):
        slopes = pack(np.broadcast_to(A, (*x.shape[:-1], 2, 4)))
        out = {"F": bowls(x), "G": x @ A.T, "H": x @ A.T, "dG": slopes, "dH": slopes}
        return out if traced else out | {"dF": pack(bowl_slopes(x))}

    sizes = {"n_ieq_constr": 2, "n_eq_constr": 2, "elementwise": elementwise}
    problem = Made(outputs if traced else opaque(outputs), **sizes)
    X = interior(problem, count)
    jacobian = differentiated(problem, X)[2].jacobian
    np.testing.assert_allclose(jacobian[:, :2], bowl_slopes(X), rtol=1e-14)
    assert (jacobian[:, 2:] == np.vstack([A, A])).all()


def test_sparse_derivatives_from_a_function_or_a_population():
    def slopes(X):
        return [sparse.csr_array(one) for one in bowl_slopes(X)]

    problem = Made(bowls)
    X = interior(problem, 3)
    np.testing.assert_array_equal(differentiated(problem, X, slopes)[2].jacobian, bowl_slopes(X))
    np.testing.assert_array_equal(dense(np.array(slopes(X), dtype=object)), bowl_slopes(X))


LISTS = {
    "dense points": list,
    "dense rows": lambda J: list(J.swapaxes(0, 1)),
    "sparse points": lambda J: [sparse.csr_array(one) for one in J],
    "sparse rows": lambda J: [sparse.csr_array(one) for one in J.swapaxes(0, 1)],
}


class Copying(Executor):
    """Runs a copy of each task, as a process does."""

    def submit(self, function, *args):
        future = Future()
        future.set_result(copy.deepcopy(function)(*args))
        return future

    _max_workers = 1


@pytest.mark.parametrize("way", ["problem", "workers", "function"])
@pytest.mark.parametrize("name", LISTS)
def test_a_list_keeps_its_order_when_points_and_rows_are_equally_many(name, way):
    def listed(X):
        return LISTS[name](bowl_slopes(X))

    problem = Made(bowls if way == "function" else lambda X: {"F": bowls(X), "dF": listed(X)})
    options = {"workers": {"executor": Copying()}, "function": {"gradient": listed}}.get(way, {})
    first, second, X = Oracle(problem, **options), Oracle(problem, **options), interior(problem, 2)
    first.choose(X)
    second.restore(copy.deepcopy(first.state))
    for oracle in (first, second):
        found = oracle.evaluate(X)
        slopes = oracle.differentiate(X, found.values, found.jacobian)
        np.testing.assert_allclose(slopes.jacobian, bowl_slopes(X))
