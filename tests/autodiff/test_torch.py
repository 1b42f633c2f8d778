"""Problems that use PyTorch in any usual way get exact slopes, and PyTorch is left as it was."""

import copy
import math
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_vmm import VMM, check_gradients
from tests.derivatives.support import (
    Made,
    Oracle,
    bowl_slopes,
    bowls,
    by_pymoo,
    central,
    differentiated,
    interior,
)

torch = pytest.importorskip("torch")
nn = torch.nn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

torch.manual_seed(0)
NET = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))
MEAN, SPREAD = np.array([0.8, 0.9, 1.0, 0.7]), np.array([3.0, 200.0])
MODES = {"no_grad": torch.no_grad, "inference": torch.inference_mode, "none": nullcontext}


def truth(X):
    """The Jacobian of NET, by hand."""
    A, a, B, _ = (p.detach().double().numpy() for p in NET.parameters())
    return B * (1 - np.tanh(X @ A.T + a) ** 2)[:, None] @ A


def assert_exact(problem, expected=None, **options):
    X = interior(problem, 5)
    oracle, values, slopes = differentiated(problem, X, **options)
    assert oracle.source == "torch"
    assert oracle.n_eval == problem.seen <= len(X) + 17
    np.testing.assert_allclose(values, by_pymoo(problem, X), rtol=1e-5, atol=1e-6)
    jacobian = central(problem, X, 3e-3) if expected is None else expected(X)
    tolerance = (2e-3 if expected is None else 1e-5) * np.abs(jacobian).max()
    np.testing.assert_allclose(slopes.jacobian, jacobian, atol=tolerance)


ENTRIES = {
    "tensor": lambda x: torch.tensor(x, dtype=torch.float32),
    "as_tensor": lambda x: torch.as_tensor(x).float(),
    "asarray": lambda x: torch.asarray(x, dtype=torch.float32),
    "from_numpy": lambda x: torch.from_numpy(x).to("cpu", torch.float32),
    "astype": lambda x: torch.from_numpy(x.astype(np.float32)),
    "FloatTensor": lambda x: torch.FloatTensor(x),
    "Tensor": lambda x: torch.Tensor(x),
    "list": lambda x: torch.tensor(x.tolist()),
    "type": lambda x: torch.DoubleTensor(x).type(torch.FloatTensor),
    "keyword": lambda x: torch.tensor(data=x, dtype=torch.float32).requires_grad_(False),
    "np.float32": lambda x: torch.from_numpy(np.float32(x)),
    "new_tensor": lambda x: NET[0].weight.new_tensor(x),
    "columns": lambda x: torch.stack([torch.tensor(c) for c in x.T], dim=-1).float(),
}


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ENTRIES)
def test_ways_in(name, mode, elementwise):
    def objectives(x):
        with MODES[mode]():
            y = NET(ENTRIES[name](2 * (x - MEAN)))
        return y.detach().cpu().numpy() * SPREAD + 1

    problem = Made(objectives, elementwise=elementwise)
    assert_exact(problem, lambda X: 2 * truth(2 * (X - MEAN)) * SPREAD[:, None])


def assigned(y):
    F = np.empty(2)
    F[0], F[1:] = y[0], y[1:]
    return F


EXITS = {
    "assigned": assigned,
    "ufunc": lambda y: np.log(np.exp(y)).numpy(),
    "item": lambda y: [y[0].item(), y[1].item()],
    "float": lambda y: [float(y[0]), float(y[1:])],
    "tolist": lambda y: y.tolist(),
    "data": lambda y: y.data.numpy(),
    "force": lambda y: y.numpy(force=True),
    "np.array": lambda y: np.array(y.double().tolist()),
    "np.asarray": lambda y: np.asarray(y),
    "np.hstack": lambda y: np.hstack([y[0], y[1]]),
    "math": lambda y: [math.log(math.exp(v)) for v in y],
    "tensor": lambda y: y,
    "tensors": lambda y: [y[0], y[1]],
    "in again": lambda y: (torch.tensor([y[0], y[1].item()]) * 2).numpy() / 2,
    "twice": lambda y: torch.log(torch.from_numpy(np.exp(y.numpy()))).numpy(),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", EXITS)
def test_ways_out(name):
    @torch.no_grad()
    def objectives(x):
        return EXITS[name](NET(torch.tensor(x, dtype=torch.float32)))

    assert_exact(Made(objectives, elementwise=True), truth)


def filled(t):
    out = torch.zeros(len(t), 2)
    first = out[:, 0]
    out[:, 1] += (t**2).sum(1)
    first.copy_(NET(t)[:, 0])
    return out


def overwritten(t):
    t -= 0.5
    y = torch.sigmoid(NET(t))
    y *= 3
    y.unsqueeze_(0)
    return y[0].exp_()


class Square(torch.autograd.Function):
    @staticmethod
    def forward(context, t):
        return t * t


torch.manual_seed(1)
LAYERS = nn.Sequential(
    nn.Unflatten(1, (1, 4)),
    nn.Conv1d(1, 3, 2),
    nn.BatchNorm1d(3),
    nn.SiLU(inplace=True),
    nn.Dropout(),
    nn.Flatten(),
    nn.LayerNorm(9),
    nn.Linear(9, 2),
).eval()
LSTM = nn.LSTM(1, 2, batch_first=True)
ENCODER = nn.TransformerEncoderLayer(4, 2, 8, activation="gelu", batch_first=True).eval()
FROZEN = copy.deepcopy(NET).requires_grad_(False)
with warnings.catch_warnings(action="ignore"):
    SCRIPTED = torch.jit.script(NET)

INSIDE = {
    "filled": filled,
    "overwritten": overwritten,
    "layers": LAYERS,
    "lstm": lambda t: LSTM(t[..., None])[1][0][0],
    "attention": lambda t: ENCODER(torch.stack([t, t**2], 1))[:, 0, :2],
    "frozen": FROZEN,
    "script": lambda t: SCRIPTED(t),
    "function": lambda t: NET(Square.apply(t)),
    "ensemble": lambda t: torch.stack([net(t) for net in (NET, LAYERS)]).mean(0),
    "named results": lambda t: torch.stack([t.max(1).values, t.sort(1)[0][:, 1]], 1),
    "constants": lambda t: NET((t - torch.from_numpy(MEAN).float()) / torch.tensor(MEAN).float()),
    "array operands": lambda t: NET(t) * SPREAD + SPREAD,
    "spectrum": lambda t: torch.fft.fft(t).real[:, :2] ** 2,
    "isinstance": lambda t: NET(t) if isinstance(t, torch.Tensor) else None,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("mode", ["no_grad", "inference"])
@pytest.mark.parametrize("name", INSIDE)
def test_what_happens_inside(name, mode):
    def objectives(X):
        with MODES[mode]():
            return INSIDE[name](torch.FloatTensor(X)).numpy()

    assert_exact(Made(objectives))


@pytest.mark.parametrize("name", ["StandardScaler", "MinMaxScaler", "RobustScaler", "MaxAbsScaler"])
def test_scalers_around_a_network(name):
    kind = getattr(pytest.importorskip("sklearn.preprocessing"), name)
    random = np.random.default_rng(0)
    inputs, outputs = kind().fit(random.random((9, 4)) * 3), kind().fit(random.random((9, 2)) * 50)

    @torch.no_grad()
    def objectives(x):
        y = NET(torch.FloatTensor(inputs.transform([x])))
        return outputs.inverse_transform(y.numpy())[0]

    assert_exact(Made(objectives, elementwise=True))


def test_a_scaler_that_clips_is_not_taken_for_linear():
    scaler = pytest.importorskip("sklearn.preprocessing").MinMaxScaler(clip=True).fit(np.eye(4))
    problem = Made(lambda X: bowls(scaler.transform(X)))
    with pytest.warns(UserWarning, match="transform has no derivative"):
        assert differentiated(problem, interior(problem, 3))[0].source == "finite"


def test_a_traced_number_may_multiply_a_tensor():
    def objectives(x):
        with torch.no_grad():
            y = NET(torch.FloatTensor(x))
            return [(x[0] * y[0]).item(), (y[1] / x[1]).item()]

    assert_exact(Made(objectives, elementwise=True))


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.calls = copy.deepcopy(NET), 0

    def forward(self, t):
        self.calls += 1
        return self.net(torch.from_numpy(t).float() if isinstance(t, np.ndarray) else t)

    @torch.inference_mode()
    def predict(self, X):
        import torch

        self.eval()
        return self(torch.from_numpy(np.asarray(X, dtype=np.float32))).numpy()


@pytest.mark.parametrize(
    "use", [lambda model, X: model.predict(X), lambda model, X: model(X).detach().numpy()]
)
def test_a_module_that_takes_arrays(use):
    model = Model()
    assert_exact(Made(lambda X: use(model, X)), truth)


def test_pytorch_is_left_as_it_was():
    net, kept, buffer = copy.deepcopy(NET), [], torch.zeros(4)
    net[0].weight.grad = torch.ones_like(net[0].weight)
    weights, random = copy.deepcopy(net.state_dict()), torch.get_rng_state()

    def objectives(x):
        with torch.no_grad():
            buffer[:] = torch.tensor(x)
            kept.append(net(buffer))
            assert not kept[-1].requires_grad and not torch.is_grad_enabled()
        if len(kept) == 14:
            raise OSError("the disk is full")
        return kept[-1].numpy()

    problem = Made(objectives, elementwise=True)
    with pytest.raises(OSError, match="disk"):
        differentiated(problem, interior(problem, 5))
    with torch.inference_mode():
        assert_exact(Made(lambda X: net(torch.FloatTensor(X)).detach().numpy()), truth)
    assert_exact(Made(objectives, elementwise=True), truth)
    assert all(type(t) is torch.Tensor and not t.requires_grad for t in [*kept, buffer])
    assert [p.grad is None for p in net.parameters()] == [False, True, True, True]
    assert (net[0].weight.grad == 1).all() and all(p.requires_grad for p in net.parameters())
    assert all(torch.equal(weights[key], value) for key, value in net.state_dict().items())
    assert net.training and torch.equal(random, torch.get_rng_state())
    assert torch.is_grad_enabled() and not torch.overrides.has_torch_function((buffer,))


def test_a_problem_that_differentiates_by_itself():
    def outputs(X, own):
        t = torch.tensor(X, requires_grad=True)
        F = ((t[:, None] - torch.tensor([[0.5], [1.0]])) ** 2).sum(2)
        dF = [torch.autograd.grad(f.sum(), t, retain_graph=True)[0].numpy() for f in F.T]
        return {"F": F.detach().numpy(), "dF": np.stack(dF, 1) if own else None}

    X = interior(Made(bowls), 5)
    oracle = Oracle(Made(lambda X: outputs(X, True)))
    oracle.choose(X, oracle.values(X).values)
    assert oracle.source == "analytic"
    with pytest.warns(UserWarning, match="asks PyTorch for gradients"):
        slopes = differentiated(Made(lambda X: outputs(X, False)), X)[2]
    np.testing.assert_allclose(slopes.jacobian, bowl_slopes(X), atol=1e-6)


def test_a_way_out_that_cannot_be_followed_is_named():
    problem = Made(lambda X: np.from_dlpack(torch.tensor(bowls(X))))
    with pytest.warns(UserWarning, match=r"(?s)__dlpack__.*test_torch.py"):
        assert differentiated(problem, interior(problem, 3))[0].source == "finite"
    with pytest.raises(ValueError, match='gradient="torch" cannot'):
        differentiated(problem, interior(problem, 3), "torch")


@pytest.mark.parametrize("guard", [torch.relu, torch.abs, lambda t: torch.where(t > 0, t, 0)])
def test_the_slope_on_a_bound_is_the_inward_one(guard):
    X = np.array([[0, 0.3, 0, 0.9], [0.5, 0.5, 0.5, 0]])
    problem = Made(lambda X: bowls(guard(torch.tensor(X)).numpy()), xl=0)
    np.testing.assert_allclose(differentiated(problem, X)[2].jacobian, bowl_slopes(X), atol=1e-8)


def float32_bowls(X):
    with torch.no_grad():
        t = torch.tensor(X, dtype=torch.float32)
        return torch.stack([((t - c) ** 2).sum(-1) for c in (0.5, 1)], -1).numpy() * SPREAD


def test_tolerances_follow_float32_although_the_results_are_float64():
    res = minimize(Made(float32_bowls), VMM(10, spread=False, gradient="torch"), seed=1)
    assert res.success and res.algorithm.gradient_source == "torch"
    assert np.ptp(res.pop.get("X"), axis=1).max() < 2e-3
    assert check_gradients(Made(float32_bowls)).source == "torch"


def test_threads_keep_their_tensors_apart():
    problem = Made(lambda x: NET(torch.FloatTensor(x)).detach().numpy(), elementwise=True)
    X = interior(problem, 40)
    with ThreadPoolExecutor(4) as executor:
        slopes = differentiated(problem, X, "torch", executor=executor)[2]
    np.testing.assert_allclose(slopes.jacobian, truth(X), atol=1e-6)


def test_pytorch_is_not_imported_for_other_problems():
    code = (
        "import sys, pymoo_vmm, pymoo.problems as p;"
        "assert pymoo_vmm.check_gradients(p.get_problem('zdt1'));"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
