"""Random small programs, put together from one statement for each rule of the tracer.

In a statement, S stands for a scalar, V for a vector of three entries, and M is a 3 × 3 matrix.
"""

import math
import re

import numpy as np

from pymoo_vmm.autodiff.rules import scalars, tables

A = np.array([[2.0, 0.3, -0.5], [0.1, 1.5, 0.4], [-0.2, 0.6, 1.8]])
W = np.array([1.0, -2.0, 0.5])

SCALARS = """
S + S; S - 0.5 * S; S * S; S / (1 + S**2); 2 ** np.sin(S); abs(S) ** 1.5; -S; S % 0.7; S // 0.5 + S
np.sqrt(S - 0.6); np.log(S); 1 / max(0.9 - S, 0.0 * S); S if S > S else S * S; S or S
max(S, S, 0.7); min(0, S - 1); max(V); min(v * v for v in V); max(V, key=abs); sum(V.tolist())
np.max([np.sqrt(0.8 - S), S]); np.min([S, 1.0, S]); np.sum(1 / np.array([max(0.9 - S, 0.0), S]))
float(S) * S; S * int(np.tanh(S) * 3); round(np.tanh(S) * 3) + S; round(S, 13); np.round(S, 13)
math.floor(np.tanh(S)) + math.ceil(np.tanh(S)) * S; W[math.trunc(np.tanh(S) * 2)] * S; np.fix(S) + S
V.tolist()[0] / max(V.tolist()[1] - 1, 0.0); (V.item(0) - 0.3) ** 0.5 if V[0] > 2 else S
0.0 if math.isnan(S) else S; S if np.isfinite(S) else 1.0; S * math.isclose(S, S, abs_tol=0.3)
math.log(1 + S * S, 3); math.hypot(S, S, 1); math.fsum(np.tanh(V)); math.dist(V, W); math.prod(V)
V @ V; V.dot(W); np.vdot(V, V); np.inner(V, V); V.sum(); V.mean(); V.prod(); V.std(); np.var(V)
V.max(); np.amin(V); np.amax(M); np.ptp(V); np.median(V); V[np.argmax(V)]; np.linalg.norm(V)
np.linalg.norm(V, 1); np.linalg.det(M); np.trace(M); np.linalg.slogdet(A @ A.T + np.diag(V**2))[1]
np.einsum("i,ij,j", V, M, V); np.interp(S, [0, 0.7, 2], V); np.polyval(W, S); M[1, 2]; np.real(S)
np.float64(S) * S; np.ptp((S, np.sqrt(S - 0.6))); np.maximum.reduce([np.sqrt(S - 0.6), S])
math.modf(3 * np.tanh(S))[0] * math.modf(3 * np.tanh(S))[1]; math.frexp(2 + np.tanh(S))[0]
np.float64(S)[()] * S; np.log(min(0, S - 1) + 1); np.ldexp(S, -2); sum(V.tolist(), S); sum(M)[1]
np.average(V, weights=W**2); divmod(S, 0.6)[1]; np.trapezoid(V); S * (V > 0.8).any() + np.imag(S)
"""
VECTORS = """
np.quantile(M, 0.3, axis=1); np.percentile(V, [0, 20, 75]); np.meshgrid(V, V)[1][:, 0]
V + V; V * S; W / (1 + V * V); V[::-1]; V[[0, 0, 2]]; V.copy(); np.copy(V); np.asarray(V); M[0]
M.T[1]; np.array([S, S, 1.0]); np.array(list(map(float, V))); np.array(sorted(V)); np.sort(V)
np.cumsum(V); np.cumprod(V); np.where(V > 0.8, V, S); np.select([V < 0.5, V < 1], [V, V**2], S)
V * (V > 1); np.clip(V, 0.4, 1.2); np.maximum(V, V); np.fmin(V, S); np.abs(V - 1)
np.sign(V - 1) * V; V.round() + V; np.nan_to_num(np.log(V - 0.8), neginf=0); np.sqrt(V - 0.4)
np.tanh(V); np.exp(-V * V); np.around(V, 13); M @ V; V @ A; np.dot(A, V); np.tensordot(M, V, 1)
np.cross(V, V); np.einsum("ij,j->i", M, V); np.linalg.solve(A @ A.T + np.diag(V**2), V)
np.linalg.inv(A @ A.T + np.diag(V**2))[0]; M.sum(axis=0)
np.linalg.cholesky(A @ A.T + np.outer(V, V) * 0.01)[2]
np.linalg.eigvalsh(A + np.diag(np.tanh(V) / 9)); np.einsum("ii->i", M); np.einsum("ij->ji", M)[0]
np.diagonal(M).copy(); np.diag(M) * 1; M.max(axis=1); np.roll(V, 1); np.flip(V); np.fliplr(M)[0]
np.flipud(M)[0]; np.rot90(M)[0]; np.tile(V, 2)[1:4]; np.repeat(V, 2)[1:4]; np.take(V, [2, 1, 1])
np.take_along_axis(V, np.argsort(V), 0); np.resize(V[:2], 3); np.concatenate([V[:1], V[1:]])
np.hstack([S, V[:2]]); np.vstack([V, W])[0]; np.stack([V, V], 1)[:, 1]; np.dstack([V, V])[0, :, 0]
np.column_stack([V, W, V])[1]; np.block([V[:2], S]); np.append(V, S)[1:]; np.delete(M, 0)[:3]
np.tril(M)[1]; np.triu(M)[1]; np.diagflat(V)[1]; np.broadcast_to(S, 3) * 1; np.split(M, 3)[1][0]
np.array_split(M, 2)[0][1]; np.hsplit(M, 3)[0].ravel(); np.vsplit(M, 3)[2][0]
np.dsplit(M[None], 3)[0].reshape(3); np.reshape(M, 9)[3:6]; np.ravel(M)[::3]; np.transpose(M)[2]
np.matrix_transpose(M)[0]; np.swapaxes(M, 0, 1)[1]; np.moveaxis(M, 0, 1)[2]; np.rollaxis(M, 1)[0]
np.squeeze(np.expand_dims(V, 0)); np.atleast_2d(V)[0]; np.atleast_1d(V); np.linspace(S, S, 3)
np.zeros(3); np.lib.stride_tricks.sliding_window_view(M.ravel(), 3)[2] * 1
np.convolve(V, V[:2], "same"); W.copy(); np.zeros_like(V); np.ones_like(V) + np.empty_like(V).size
np.full_like(V, S); np.full(3, S); np.r_[S, V[1:]]; np.astype(V * 1, float); V.astype(float)
np.float64(V); np.double([S, 1, S]); V.conj(); np.clip([np.log(S), S, 1], [0, 0, S], 2)
np.concatenate([V.sum()[..., None], V.prod()[None], V[:1]])
np.fromiter((v * v for v in V), float); np.multiply(*np.broadcast_arrays(V, S))
"""
EDITS = """
V[0] = S; V[1:] = V[:-1] * 2; V += V; V *= S; V -= 0.1; V[V > 1] = S; V[[0, 2]] = S, S; V.fill(S)
V.sort(); V[:] = V; np.tanh(V, out=V); np.copyto(V, V * 1); np.add.at(V, [0, 0], S)
V[0], V[1] = V[1], V[0]; M[0] = V; M[:, 1] += V; M += np.outer(V, W); M.T[0, 1] = S
np.fill_diagonal(M, V * 1); M = M @ A; np.einsum("ii->i", M)[:] += V * 1; np.atleast_2d(V)[0, 1] = S
M.reshape(-1)[4] = S
"""


def _split(text):
    return [part.strip() for line in text.split("\n") if line for part in line.split(";")]


def _of_math(name):
    function = getattr(math, name)
    inner = "1.1 + S * S" if name == "acosh" else "0.5 + 0.4 * np.tanh(S)"
    if name == "ldexp":
        return "math.ldexp(S, 3)"
    two = name in ("pow", "atan2", "fmod", "copysign", "hypot", "remainder")
    return f"math.{function.__name__}({inner}{', 0.1 + np.tanh(S) ** 2' * two})"


def _of_pandas(name):
    arguments = {"astype": "float", "clip": "0.2, 1.1", "pow": "2"}.get(name, "")
    if name in ("add", "sub", "subtract", "mul", "multiply", "div", "divide", "truediv", "dot"):
        arguments = "2 + np.tanh(V)"
    return f"np.sum(np.asarray((FRAME * np.tanh(V)).{name}({arguments})) ** 2)"


NUMPY = [
    *(f"S = {text}" for text in _split(SCALARS)),
    *(f"S = {_of_math(name)}" for name in [*scalars._UFUNCS, *scalars._SPECIAL]),
    *(["S = math.fma(S, S, S)"] if hasattr(math, "fma") else []),
    *(["S = math.sumprod(V.tolist(), V.tolist())"] if hasattr(math, "sumprod") else []),
    *(f"V = {text}" for text in _split(VECTORS)),
    *_split(EDITS),
]
PANDAS = [f"S = {_of_pandas(name)}" for name in tables._TWINS]
PANDAS += _split("""
S = np.dot(V, np.dot(FRAME, V)); S = V @ FRAME @ V; S = (FRAME @ V).std(); S = FRAME.dot(V).iloc[1]
S = np.sum(SERIES * V); S = (V - FRAME.b).abs().max(); S = (SERIES * V)["c"]; S = (SERIES + S).a
S = (FRAME * V).sum(axis=1).loc["b"]; S = FRAME.mul(V, axis=0)["a"].mean()
S = sum(SERIES / (1 + V**2)); V = (SERIES * V).values * 1; V = np.array(np.exp(-SERIES * V**2))
S = 1.0 if pd.isna(np.sqrt(S - 0.8)) else S; S = S * pd.notnull(np.log(V - 0.8)).sum()
V = np.array((FRAME * V).T.sum().tolist())
""")


def write(statements, rng):
    """Return the source of a function of x that runs the statements, some under a condition."""
    lines = ["s0, s1, s2 = x[0] * x[1], x[2] + 0.1, x[1] ** 2", "v0, v1, v2 = x, x * W, np.ones(3)"]
    lines.append("M = A + np.outer(x, W) / 4" if rng.random() < 0.7 else "M = np.eye(3)")
    for statement in statements:
        if rng.random() < 0.2:
            statement = f"if x[{rng.integers(3)}] > 0.8: {statement}"
        lines.append(re.sub(r"\b[SV]\b", lambda m: f"{m[0].lower()}{rng.integers(3)}", statement))
    lines.append("return [s0, s1, s2, v0 @ W, v1 @ A[0], v2 @ A[1], (M * A).sum()]")
    return "def program(x):\n    " + "\n    ".join(lines)


def build(source, **names):
    names |= {"__name__": "program", "np": np, "math": math, "A": A, "W": W}
    exec(source, names)
    return names["program"]
