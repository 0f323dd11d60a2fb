"""Each row of docs/switching.md gives what its peer gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import decomposition, linear_model

import solvers
from denoise import denoise
from solvers.estimators import DictionaryLearner, SparseRegressor, SparseRegressorCV
from tests.solvers.problems import objective, planted

D, X = map(np.asfortranarray, planted(p=20, noise=0.1, coherence=0.3)[:2])
KNOWN = np.asfortranarray(np.random.default_rng(0).random(X.shape).argsort(axis=0) < 30)
SIGNALS = np.asfortranarray(planted(12, 16, k=2, p=300)[1])
TIGHT = {"tol": 1e-12, "max_iter": 10**5}


@pytest.fixture
def spams():
    return pytest.importorskip("spams", reason="the test extra has SPAMS on x86 Linux alone")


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


def test_the_joint_regressor_and_omp_of_scikit_learn():
    theirs = linear_model.MultiTaskLasso(0.002, **TIGHT).fit(D[:, :20], X[:, :3])
    ours = SparseRegressor(0.002, joint=True).fit(D[:, :20], X[:, :3])
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    expected = linear_model.orthogonal_mp(D, X, n_nonzero_coefs=8)
    assert_allclose(solvers.omp(D, X, n_nonzero=8).coef, expected, atol=1e-8)


def cost(atoms):
    return objective(atoms, SIGNALS, solvers.bmpl(atoms, SIGNALS, lam=1).coef, 1).mean()


@pytest.mark.filterwarnings("ignore")
def test_atoms_are_learned_as_well_as_by_scikit_learn():
    theirs = decomposition.MiniBatchDictionaryLearning(16, alpha=1, max_iter=10, random_state=0)
    ours, peer = (x.fit(SIGNALS.T).components_.T for x in (DictionaryLearner(16, lam=1), theirs))
    assert cost(ours) < 1.02 * cost(peer)


def test_atoms_are_learned_as_well_as_by_spams(spams):
    peer = spams.trainDL(SIGNALS, K=16, lambda1=1, iter=100, numThreads=1, verbose=False)
    assert cost(solvers.learn_dictionary(SIGNALS, 16, lam=1).atoms) < 1.02 * cost(peer)


@pytest.mark.parametrize(
    ("package", "function", "shape", "axes"),
    [
        ("bm3d", "bm3d", (48, 48), {}),
        ("bm3d", "bm3d_rgb", (48, 48, 3), {"channel_axis": -1}),
        ("bm4d", "bm4d", (8, 32, 32), {"stack_axis": 0}),
    ],
)
def test_sigma_means_what_it_does_in_bm3d(package, function, shape, axes):
    theirs = getattr(pytest.importorskip(package, reason="it is in the bench extra"), function)
    clean = 0.5 + 0.3 * np.sin(np.indices(shape).sum(axis=0) / 5)
    noisy = np.random.default_rng(0).normal(clean, 0.1)
    ours, peer = (np.std(x - clean) for x in (denoise(noisy, 0.1, **axes), theirs(noisy, 0.1)))
    assert ours < 1.1 * peer < 0.05
