"""Races on groups, joint supports, the simplex and other special problems, for the page `races`."""

from functools import partial

import celer
import numpy as np
import skglm
import spams
from numpy.random import Generator
from sklearn import linear_model

from benchmarks.harness import Race
from benchmarks.problems import gaussian_atoms, lasso_objective, sparse_codes, unpolished
from imaging.files.picture import Array
from solvers.estimators import SparseRegressor, SparseRegressorCV


def _coherent(n: int, m: int, rng: Generator) -> Array:
    """Unit atoms, each of which has a cosine of about ½ with the next."""
    steps = rng.normal(size=(n, m + 1))
    atoms = steps[:, 1:] + steps[:, :-1]
    return np.asfortranarray(atoms / np.linalg.norm(atoms, axis=0))


def _group_objective(A: Array, B: Array, lam: float, n_groups: int, X: Array) -> float:
    norms = np.linalg.norm(X.reshape(n_groups, -1), axis=1)
    return float(np.sum((B - A @ X) ** 2) / 2 + lam * norms.sum())


def order_recursive(rng: Generator, scale: float) -> Race:
    A, B = _coherent(256, 1024, rng), np.asfortranarray(rng.normal(size=(256, int(2000 * scale))))
    return Race(
        f"`ormp`, 30 atoms, {B.shape[1]} signals over 256×1024",
        "`spams.omp`",
        lambda: unpolished.ormp(A, B, n_nonzero=30).coef,
        lambda: spams.omp(B, A, L=30).toarray(),
        partial(lasso_objective, A, B, lam=0),
        target=1.5,
    )


def orthogonal(rng: Generator, scale: float) -> Race:
    A, B = _coherent(256, 1024, rng), rng.normal(size=(256, int(200 * scale)))
    return Race(
        f"`omp`, 30 atoms, {B.shape[1]} signals over 256×1024",
        "scikit-learn's `orthogonal_mp`",
        lambda: unpolished.omp(A, B, n_nonzero=30).coef,
        lambda: linear_model.orthogonal_mp(A, B, n_nonzero_coefs=30, precompute=True),
        partial(lasso_objective, A, B, lam=0),
    )


def groups(rng: Generator, scale: float) -> Race:
    A, labels = _coherent(400, int(8000 * scale), rng), np.arange(int(8000 * scale)) // 8
    b = A[:, :96] @ rng.normal(size=96) + 0.1 * rng.normal(size=400)
    lam = 0.08 * np.linalg.norm((b @ A).reshape(-1, 8), axis=1).max()
    peer = celer.GroupLasso(8, lam / 400, fit_intercept=False, tol=1e-7)
    return Race(
        f"`mpl`, groups of 8, over 400×{A.shape[1]}",
        "celer's `GroupLasso`",
        lambda: unpolished.mpl(A, b, lam=lam, groups=labels).coef,
        lambda: peer.fit(A, b).coef_,
        partial(_group_objective, A, b, lam, A.shape[1] // 8),
        target=2,
    )


def joint(rng: Generator, scale: float) -> Race:
    A = _coherent(250, int(5000 * scale), rng)
    B = A[:, :250:10] @ rng.normal(size=(25, 16)) + 0.1 * rng.normal(size=(250, 16))
    lam = 0.1 * np.linalg.norm(A.T @ B, axis=1).max()
    peer = skglm.MultiTaskLasso(lam / 250, fit_intercept=False, tol=1e-6)
    return Race(
        f"`mpl`, 16 signals with a joint support, over 250×{A.shape[1]}",
        "skglm's `MultiTaskLasso`",
        lambda: unpolished.mpl(A, B, lam=lam, joint=True).coef,
        lambda: peer.fit(A, B).coef_.T,
        partial(_group_objective, A, B, lam, A.shape[1]),
        target=2,
    )


def simplex(rng: Generator, scale: float) -> Race:
    A = np.asfortranarray(np.abs(rng.normal(size=(200, 50)).cumsum(axis=0)))
    B = A @ rng.dirichlet(np.full(50, 0.1), int(2000 * scale)).T
    B = np.asfortranarray(B + 0.05 * rng.normal(size=B.shape))
    return Race(
        f"`omp` on the simplex, {B.shape[1]} signals over 200×50",
        "`spams.decompSimplex`",
        lambda: unpolished.omp(A, B, nonnegative=True, sum_to=1).coef,
        lambda: spams.decompSimplex(B, A).toarray(),
        partial(lasso_objective, A, B, lam=0),
        target=1.5,
    )


def free_atom(rng: Generator, scale: float) -> Race:
    A, B = gaussian_atoms(64, 256, rng), gaussian_atoms(64, int(1000 * scale), rng)
    lam = np.where(np.arange(256), 0.1, 0)
    weights = np.asfortranarray(np.outer(lam + 1e-9, np.ones(B.shape[1])))  # it takes no 0
    return Race(
        f"`homotopy`, one atom unpenalised, {B.shape[1]} signals over 64×256",
        "`spams.lassoWeighted`",
        lambda: unpolished.homotopy(A, B, lam=lam).coef,
        lambda: spams.lassoWeighted(B, A, weights, lambda1=1.0).toarray(),
        lambda X: lasso_objective(A, B, X, 0) + lam @ np.abs(X),
    )


def mostly_ridge(rng: Generator, scale: float) -> Race:
    X = np.asfortranarray(rng.normal(size=(150, int(6000 * scale))))
    y = X @ sparse_codes(X.shape[1], 20, 1, rng)[:, 0] + rng.normal(size=150)
    peer = linear_model.ElasticNet(4, l1_ratio=0.02, fit_intercept=False, tol=1e-8)
    return Race(
        f"`SparseRegressor`, `l1_ratio` 0.02, 150×{X.shape[1]}",
        "scikit-learn's `ElasticNet`",
        lambda: SparseRegressor(4, 0.02, fit_intercept=False).fit(X, y).coef_,
        lambda: peer.fit(X, y).coef_,
        lambda w: lasso_objective(X, y, w, 150 * 4 * 0.02) + 150 * 4 * 0.98 * (w @ w) / 2,
    )


def cross_validation(rng: Generator, scale: float) -> Race:
    X = np.asfortranarray(rng.normal(size=(int(6000 * scale), 200)))
    y = X @ sparse_codes(200, 30, 1, rng)[:, 0] + 2 * rng.normal(size=len(X))
    return Race(
        f"`SparseRegressorCV`, `l1_ratio` 0.5, {len(X)}×200",
        "scikit-learn's `ElasticNetCV`",
        lambda: SparseRegressorCV(l1_ratio=0.5).fit(X, y),
        lambda: linear_model.ElasticNetCV(l1_ratio=0.5, tol=1e-8).fit(X, y),
        lambda model: model.mse_path_.mean(axis=1).min(),
    )


RACES = (
    order_recursive,
    orthogonal,
    groups,
    joint,
    simplex,
    free_atom,
    mostly_ridge,
    cross_validation,
)
