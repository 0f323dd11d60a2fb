"""The scikit-learn estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import decomposition
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import check_estimator

from solvers.estimators import SparseCoder, SparseRepresentationClassifier
from tests.solvers.problems import planted


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [SparseCoder(), SparseRepresentationClassifier()], ids=repr)
def test_scikit_learns_own_checks_pass(estimator):
    check_estimator(estimator)


def test_the_coder_agrees_with_scikit_learns():
    A, B, _ = planted(noise=0.1)
    peer = decomposition.SparseCoder(A.T, transform_n_nonzero_coefs=6).transform(B.T)
    assert_allclose(SparseCoder(A.T, solver="omp", n_nonzero=6).fit_transform(B.T), peer, atol=1e-9)


@pytest.mark.parametrize(
    ("steps", "least"),
    [
        ([("sparse", SparseRepresentationClassifier())], 0.9),
        ([("sparse", SparseCoder()), ("linear", RidgeClassifier())], 0.85),
    ],
)
def test_they_read_digits_in_a_pipeline_under_a_grid_search(steps, least):
    X, y = load_digits(return_X_y=True)
    search = GridSearchCV(Pipeline(steps), {"sparse__solver": ["omp", "bmpl"]}, error_score="raise")
    assert search.fit(X[:600] / 64, y[:600]).score(X[600:900] / 64, y[600:900]) > least


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_coder_takes_sparse_atoms_a_sign_and_a_penalty_for_each(form):
    A, B, _ = planted(noise=0.1)
    prices = np.linspace(0.05, 0.2, A.shape[1])
    peer = Lasso(1 / len(A), fit_intercept=False, positive=True, tol=1e-12, max_iter=10**6)
    coder = SparseCoder(form(A.T), lam=prices, nonnegative=True)
    assert_allclose(coder.fit_transform(B.T), peer.fit(A / prices, B).coef_ / prices, atol=1e-4)
