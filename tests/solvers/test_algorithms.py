"""What sets each algorithm apart, against its paper or a peer."""

import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.linear_model import lars_path, orthogonal_mp

import solvers
from tests.solvers.problems import alone, lasso_lower_bound, objective, planted

mpl_family = pytest.mark.parametrize(
    "solver", [alone.mpl, alone.smpl, alone.bmpl], ids=["mpl", "smpl", "bmpl"]
)


def residual_norms(A, B, result):
    return np.linalg.norm(B - A @ result.coef, axis=0)


@pytest.mark.parametrize("p", [1, 30])
def test_omp_agrees_with_scikit_learn(p):
    A, B, _ = planted(k=10, p=p, noise=0.1)
    by_count, by_bound = orthogonal_mp(A, B, n_nonzero_coefs=9), orthogonal_mp(A, B, tol=0.7**2)
    assert_allclose(alone.omp(A, B, n_nonzero=9).coef.squeeze(), by_count, atol=1e-10)
    assert_allclose(alone.omp(A, B, max_residual=0.7).coef.squeeze(), by_bound, atol=1e-10)


@pytest.mark.parametrize("solver", [alone.mpl, alone.bmpl])
def test_mpl_with_one_atom_per_step_and_no_penalty_is_omp(solver):
    A, B, _ = planted(k=10, p=20, noise=0.1)
    coef = solver(A, B, atoms_per_step=1, n_nonzero=12).coef
    assert_allclose(coef, orthogonal_mp(A, B, n_nonzero_coefs=12), atol=1e-10)


@mpl_family
def test_mpl_converges_on_the_duplicated_atoms_of_its_paper(solver):
    A = np.random.default_rng(0).normal(size=(1024, 8192))
    A[:, 40:80] = A[:, :40]
    b = A[:, :40].sum(axis=1)
    result = solver(A, b)
    assert result.n_iter <= 9
    assert np.sum((b - A @ result.coef) ** 2) <= 4.1e-5


@mpl_family
def test_each_stopping_rule_holds_and_is_named(solver):
    A, B, _ = planted(80, 200, k=20, p=8, noise=0.05)
    result = solver(A, B, max_residual=1.0)
    assert set(result.reason) == {"max_residual"}
    assert (residual_norms(A, B, result) <= 1).all()
    result = solver(A, B, max_correlation=0.3)
    assert set(result.reason) == {"max_correlation"}
    assert np.abs(A.T @ (B - A @ result.coef)).max() <= 0.3
    result = solver(A, B, n_nonzero=7)
    assert set(result.reason) == {"n_nonzero"}
    assert (np.count_nonzero(result.coef, axis=0) == 7).all()
    assert set(solver(A, B, min_gain=1e-3).reason) == {"min_gain"}


@mpl_family
def test_debiasing_is_least_squares_on_the_lasso_support(solver):
    A, B, _ = planted(p=8, noise=0.05)
    plain, debiased = (solver(A, B, lam=0.2, debias=debias).coef for debias in (False, True))
    assert_array_equal(plain != 0, debiased != 0)
    assert_allclose((A.T @ (B - A @ debiased))[plain != 0], 0, atol=1e-10)


def test_the_two_rules_for_atoms_per_step():
    A, B, _ = planted(200, 400, k=30)
    b, correlations = B[:, 0], np.abs(A.T @ B[:, 0])
    by_size, by_correlation = (
        np.ceil(200 / (5 * np.log(400))),
        sum(correlations >= 0.6 * correlations.max()),
    )
    for rule, expected in [("size", by_size), ("correlation", by_correlation)]:
        one_step = alone.mpl(A, b, atoms_per_step=rule, min_gain=1.0)
        assert np.count_nonzero(one_step.coef) == expected


@pytest.mark.filterwarnings("ignore:.*stalled")  # a miss may end on an ill-conditioned basis
def test_the_subspace_search_recovers_denser_signals():
    A, _, X = planted(128, 512, k=42, p=60)
    X *= np.random.default_rng(0).normal(size=X.shape)
    plain, searched = (
        sum(np.abs(solver(A, A @ X, atoms_per_step=8, min_gain=1e-9).coef - X).max(axis=0) < 1e-3)
        for solver in (alone.mpl, alone.smpl)
    )
    assert searched > plain + 5


def test_the_homotopy_path_is_scikit_learns():
    A, B, _ = planted(20, 40, k=12, noise=0.1, coherence=0.5)
    lams, coefs = solvers.homotopy_path(A, B[:, 0])
    alphas, _, expected = lars_path(A, B[:, 0], method="lasso")
    assert (np.diff(np.count_nonzero(expected, axis=0)) <= 0).any(), "no atom ever leaves"
    assert_allclose(lams, 20 * alphas, atol=1e-8)
    assert_allclose(coefs, expected, atol=1e-8)


def test_homotopy_stops_exactly_on_the_residual_bound():
    A, B, _ = planted(k=10)
    assert_allclose(residual_norms(A, B, alone.homotopy(A, B, max_residual=0.5)), 0.5)


def test_homotopy_survives_ties():
    rng = np.random.default_rng(0)
    A, B = rng.integers(-1, 2, (8, 30)).astype(float), rng.integers(-2, 3, (8, 200)).astype(float)
    ours, peer = alone.homotopy(A, B, lam=0.1).coef, alone.mpl(A, B, lam=0.1).coef
    assert_allclose(A @ ours, A @ peer, atol=1e-7)


def spike_and_slab_cost(A, b, x, rho, lam):
    paid = (x != 0) | (rho < 0)
    return np.sum((b - A @ x) ** 2) + lam * x @ x + rho[paid].sum()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_amps_cost_falls_at_every_step(nonnegative):
    A, B, _ = planted(k=14, noise=0.05, coherence=0.3)
    b, rho = B[:, 0], np.r_[-0.01, -0.01, np.full(78, 0.02)]
    options = {"rho": rho, "lam": 0.01, "nonnegative": nonnegative}
    steps = range(1, alone.amp(A, b, **options).n_iter + 1)
    with warnings.catch_warnings(action="ignore", category=solvers.ConvergenceWarning):
        codes = [alone.amp(A, b, max_iter=taken, **options).coef for taken in steps]
    assert len(codes) > 5
    assert (np.diff([spike_and_slab_cost(A, b, x, rho, 0.01) for x in codes]) < 0).all()
    assert codes[-1].min() >= 0 if nonnegative else codes[-1][:2].all()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_amp_mostly_finds_what_exhaustive_search_does(nonnegative):
    hits, lam = 0, 0.01
    for seed in range(20):
        A, B, _ = planted(12, 7, k=2, p=1, seed=seed, noise=0.05)
        b, rho = B[:, 0], np.random.default_rng(seed).uniform(-0.01, 0.1, 7)
        stacked, target = np.vstack([A, np.sqrt(lam) * np.eye(7)]), np.r_[b, np.zeros(7)]
        fit = nnls if nonnegative else np.linalg.lstsq
        least = min(
            spike_and_slab_cost(A, b, fit(stacked * mask, target)[0] * mask, rho, lam)
            for mask in itertools.product([0, 1], repeat=7)
        )
        x = alone.amp(A, b, rho=rho, lam=lam, nonnegative=nonnegative).coef
        assert spike_and_slab_cost(A, b, x, rho, lam) >= least - 1e-9
        hits += spike_and_slab_cost(A, b, x, rho, lam) <= least + 1e-9
    assert hits >= 17


@pytest.mark.parametrize("solver", [alone.srgsp, alone.svrght])
def test_randomness_follows_the_seed(solver):
    A, B, _ = planted(k=10, noise=0.1)
    first, again, other = (solver(A, B, debias=False, rng=seed).coef for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("name", ["mpl", "bmpl"])
def test_large_steps_over_duplicate_atoms_keep_the_fit_exact(name):
    A, B, _ = planted(n=120, m=200, k=25, p=30, noise=0.02)
    A = np.hstack([A, A[:, :60]])
    greedy = alone.solve(A, B, method=name, atoms_per_step=37, n_nonzero=70).coef
    assert np.abs((A.T @ (B - A @ greedy))[greedy != 0]).max() < 1e-9
    lasso = alone.solve(A, B, method=name, atoms_per_step=37, lam=0.01).coef
    assert_allclose(objective(A, B, lasso, 0.01), lasso_lower_bound(A, B, lasso, 0.01), rtol=1e-6)


def test_a_grouped_signal_gets_the_code_that_it_gets_alone():
    A, B, _ = planted(p=12, noise=0.05)
    B *= np.random.default_rng(0).uniform(0.05, 2, 12)  # so that they finish in no order
    one_by_one = [alone.mpl(A, b, lam=0.05, atoms_per_step=1).coef for b in B.T]
    assert_allclose(alone.mpl(A, B, lam=0.05, atoms_per_step=1).coef.T, one_by_one, atol=1e-9)


def test_with_no_options_bmpl_stops_once_it_fits_only_noise():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1000, 1)) + 0.3 * rng.normal(size=(1000, 400))
    clean = A[:, :10] @ rng.uniform(1, 2, (10, 30))
    B = clean + 0.25 * clean.std() * rng.normal(size=clean.shape)
    errors = [
        np.linalg.norm(A @ alone.bmpl(A, B, **o).coef - clean) for o in ({}, {"min_gain": 1e-5})
    ]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("name", ["omp", "mpl", "bmpl"])
def test_one_exact_fit_in_a_batch_costs_no_factorisation(name, monkeypatch):
    A, B, _ = planted(p=20, noise=0.05)
    B[:, 3] = A[:, 7]
    monkeypatch.delattr(solvers.Dictionary, "_svd")
    result = alone.solve(A, B, method=name, n_nonzero=10)
    assert result.converged.all()
    assert result.residual[3] < 1e-12 < result.residual[4]
