"""Test problems, and optimality measures that owe nothing to the solvers."""

from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy.optimize import linprog, nnls

import solvers


def named(*families):
    return [name for name, solver in solvers.SOLVERS.items() if solver.family in families]


ALL = list(solvers.SOLVERS)
LASSO = named("matching", "lasso")
PURSUIT = named("pursuit")
SPARSITY = named("greedy", "matching", "thresholding")
FIRST_ORDER = ["fista", "pgh", "sparsa", "gpsr"]
# Each algorithm by itself. With polishing, a test of an algorithm could not fail.
alone = SimpleNamespace(
    **{name: partial(getattr(solvers, name), polish=False) for name in [*ALL, "solve", "cab"]}
)


def planted(n=40, m=80, k=4, p=3, *, seed=0, noise=0.0, coherence=0.0):
    """Unit atoms whose typical cosine is `coherence`, signals, and the codes that made them."""
    rng = np.random.default_rng(seed)
    A = np.sqrt(1 - coherence) * rng.normal(size=(n, m))
    A += np.sqrt(coherence) * rng.normal(size=(n, 1))
    A /= np.linalg.norm(A, axis=0)
    X = np.zeros((m, p))
    for column in X.T:
        column[rng.choice(m, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(1, 2, k)
    return A, A @ X + noise * rng.normal(size=(n, p)), X


def run(name, A, b, *, scale=1.0, k=12, **options):
    """Call any solver, unpolished, to fit a planted signal of size `scale` closely."""
    if name in LASSO:
        options.setdefault("lam", 1e-3 * scale)
    elif name in SPARSITY:
        options.setdefault("n_nonzero", k)
    return alone.solve(A, b, method=name, **options)


def objective(A, B, X, lam):
    return ((B - A @ X) ** 2).sum(axis=0) / 2 + (lam * np.abs(X).T).T.sum(axis=0)


def lasso_lower_bound(A, B, X, lam):
    """Weak duality: no code has a lower objective than this, whatever X is."""
    R = B - A @ X
    R = R / np.maximum(1, np.abs(A.T @ R).max(axis=0) / lam)
    return (B * R).sum(axis=0) - (R**2).sum(axis=0) / 2


def least_l1(A, b):
    parts = linprog(np.ones(2 * A.shape[1]), A_eq=np.hstack([A, -A]), b_eq=b).x
    return np.subtract(*np.split(parts, 2))


def exact_lasso(A, b, lam, nonnegative=False):
    """By its dual: the point nearest to b with |Aᵀθ| ≤ lam, which NNLS finds."""
    A, b, lam = A.astype(float), b.astype(float), np.broadcast_to(lam, A.shape[1])
    faces, penalties = (A, lam) if nonnegative else (np.hstack([A, -A]), np.tile(lam, 2))
    excess = (b @ faces - penalties) / np.linalg.norm(b)
    parts = nnls(np.vstack([faces, excess]), np.r_[0 * b, 1], maxiter=100_000)[0]
    parts *= np.linalg.norm(b) / (1 - excess @ parts)
    return parts if nonnegative else np.subtract(*np.split(parts, 2))


AWKWARD = {
    "peaks": lambda rng: np.exp(-((np.subtract.outer(np.arange(40) * 2, np.arange(80)) / 5) ** 2)),
    "coherent": lambda rng: 1 + 0.03 * rng.normal(size=(30, 60)),
    "low rank": lambda rng: (
        rng.normal(size=(30, 4)) @ rng.normal(size=(4, 60)) + 1e-3 * rng.normal(size=(30, 60))
    ),
    "scaled atoms": lambda rng: rng.normal(size=(30, 60)) * np.geomspace(1e-3, 1e3, 60),
    "scaled rows": lambda rng: rng.normal(size=(20, 60)) * np.geomspace(1e-2, 1e2, 20)[:, None],
    "powers": lambda rng: np.vander(rng.uniform(0, 3, 50), 9),
    "twins": lambda rng: np.tile(rng.normal(size=(30, 20)), 2) + 1e-5 * rng.normal(size=(30, 40)),
}


def awkward_code(kind, seed):
    """Four atoms, which each add about as much to the signal."""
    rng = np.random.default_rng(seed)
    norms = np.linalg.norm(AWKWARD[kind](rng), axis=0)
    return rng.permutation(np.r_[1, -1.5, 2, 1.2, np.zeros(len(norms) - 4)]) / norms


def awkward(kind, seed, dtype, noise=0.01):
    """Atoms of one of the `AWKWARD` kinds, and a signal with noise of that relative size."""
    rng = np.random.default_rng(seed)
    A = AWKWARD[kind](rng)
    b, errors = A @ awkward_code(kind, seed), rng.normal(size=len(A))
    b += noise * np.linalg.norm(b) / np.linalg.norm(errors) * errors
    return A.astype(dtype), b.astype(dtype)
