"""Each row of docs/switching.md gives what its peer gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import decomposition, linear_model

import solvers
from solvers.estimators import DictionaryLearner, SparseRegressor, SparseRegressorCV
from tests.solvers.problems import objective, planted

D, X = map(np.asfortranarray, planted(p=20, noise=0.1, coherence=0.3)[:2])
KNOWN = np.asfortranarray(np.random.default_rng(0).random(X.shape).argsort(axis=0) < 30)
TIGHT = {"tol": 1e-12, "max_iter": 10**5}


@pytest.fixture
def spams():
    return pytest.importorskip("spams", reason="SPAMS is in the bench extra alone")


@pytest.mark.parametrize(
    ("theirs", "their_options", "ours", "options"),
    [
        ("omp", {"L": 8}, "ormp", {"n_nonzero": 8}),
        ("omp", {"eps": 0.3}, "ormp", {"max_residual": 0.3**0.5}),
        ("lasso", {"lambda1": 0.2, "mode": 2}, "homotopy", {"lam": 0.2}),
        (
            "lasso",
            {"lambda1": 0.2, "lambda2": 0.1, "pos": True},
            "bmpl",
            {"lam": 0.2, "l2": 0.1, "nonnegative": True},
        ),
        ("decompSimplex", {}, "omp", {"nonnegative": True, "sum_to": 1}),
    ],
)
def test_the_codes_of_spams(spams, theirs, their_options, ours, options):
    expected = getattr(spams, theirs)(X, D, **their_options).toarray()
    assert_allclose(getattr(solvers, ours)(D, X, **options).coef, expected, atol=1e-4)


def test_spams_scales_its_penalty_by_the_fraction_that_is_known(spams):
    expected = spams.lassoMask(X, D, KNOWN, lambda1=0.2).toarray()
    assert_allclose(solvers.homotopy(D, X, lam=0.15, mask=~KNOWN).coef, expected, atol=1e-6)


def test_the_regressors_of_scikit_learn():
    samples, y = D[:, :20], X[:, 0]
    for ours, theirs in [
        (SparseRegressor(0.002), linear_model.Lasso(0.002, **TIGHT)),
        (SparseRegressor(0.002, 0.3), linear_model.ElasticNet(0.002, l1_ratio=0.3, **TIGHT)),
        (SparseRegressorCV(), linear_model.LassoCV(**TIGHT)),
        (SparseRegressorCV(l1_ratio=0.5), linear_model.ElasticNetCV(**TIGHT)),
    ]:
        assert_allclose(ours.fit(samples, y).coef_, theirs.fit(samples, y).coef_, atol=1e-6)


def test_the_path_of_scikit_learn():
    alphas, y = np.array([0.02, 0.005]), X[:, 0]
    expected = linear_model.lasso_path(D, y, alphas=alphas, **TIGHT)[1]
    assert_allclose(solvers.lasso_path(D, y, lams=len(y) * alphas).coef, expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore")
def test_atoms_are_learned_as_well_as_by_scikit_learn():
    signals = planted(12, 16, k=2, p=300)[1]
    theirs = decomposition.MiniBatchDictionaryLearning(16, alpha=1, max_iter=10, random_state=0)
    learned = (x.fit(signals.T).components_.T for x in (DictionaryLearner(16, lam=1), theirs))
    ours, peer = (objective(A, signals, solvers.bmpl(A, signals, lam=1).coef, 1) for A in learned)
    assert ours.mean() < 1.02 * peer.mean()
