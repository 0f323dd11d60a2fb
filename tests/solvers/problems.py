"""Test problems, and optimality measures that owe nothing to the solvers."""

import numpy as np
from scipy.optimize import linprog

import solvers


def named(*families):
    return [name for name, solver in solvers.SOLVERS.items() if solver.family in families]


ALL = list(solvers.SOLVERS)
LASSO = named("matching", "lasso")
PURSUIT = named("pursuit")
SPARSITY = named("greedy", "matching", "thresholding")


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
    """Call any solver so that it should fit a planted signal of size `scale` closely."""
    if name in LASSO:
        options.setdefault("lam", 1e-3 * scale)
    elif name in SPARSITY:
        options.setdefault("n_nonzero", k)
    return solvers.solve(A, b, method=name, **options)


def objective(A, B, X, lam):
    return ((B - A @ X) ** 2).sum(axis=0) / 2 + lam * np.abs(X).sum(axis=0)


def lasso_lower_bound(A, B, X, lam):
    """Weak duality: no code has a lower objective than this, whatever X is."""
    R = B - A @ X
    R = R / np.maximum(1, np.abs(A.T @ R).max(axis=0) / lam)
    return (B * R).sum(axis=0) - (R**2).sum(axis=0) / 2


def least_l1(A, b):
    parts = linprog(np.ones(2 * A.shape[1]), A_eq=np.hstack([A, -A]), b_eq=b).x
    return np.subtract(*np.split(parts, 2))
