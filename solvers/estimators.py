"""scikit-learn estimators over the solvers. They need the `sklearn` extra."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.preprocessing import normalize
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from solvers.core.checks import Array
from solvers.core.result import Result
from solvers.registry import SOLVERS, load

__all__ = ["SparseCoder", "SparseRepresentationClassifier"]

_SAMPLES = {"dtype": [np.float64, np.float32], "accept_sparse": "csr"}
# For unit signals over unit atoms. Less fits more closely, with more atoms.
_DEFAULT_LAM = 0.01


class _Coding(BaseEstimator):
    def __init__(
        self,
        *,
        solver: str = "bmpl",
        lam: ArrayLike | None = None,
        n_nonzero: int | None = None,
        max_residual: float | None = None,
        nonnegative: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.solver = solver
        self.lam = lam
        self.n_nonzero = n_nonzero
        self.max_residual = max_residual
        self.nonnegative = nonnegative
        self.n_jobs = n_jobs

    def _code(self, atoms: Array, signals: Array) -> Result:
        solve, family = load(self.solver), SOLVERS[self.solver].family
        given = {"lam": self.lam, "n_nonzero": self.n_nonzero, "max_residual": self.max_residual}
        options = {name: value for name, value in given.items() if value is not None}
        if not options and family in ("greedy", "thresholding"):
            options = {"n_nonzero": max(1, atoms.shape[1] // 10)}
        elif not options and family != "pursuit":
            options = {"lam": _DEFAULT_LAM}
        if self.nonnegative:
            options["nonnegative"] = True
        return solve(atoms.T, _dense(signals).T, n_jobs=self.n_jobs, **options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _dense(rows: Any) -> Array:
    return rows.toarray() if issparse(rows) else rows


class SparseCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Coding):
    """Transform samples into their sparse codes.

    Parameters
    ----------
    dictionary : array_like or sparse matrix, shape (n_atoms, n_features), optional
        Atoms as rows, as scikit-learn has them. By default, the training samples at unit norm.
        Sparse atoms stay sparse, and need a solver that takes them.
    solver : str
        One of `solvers.SOLVERS`.
    lam, n_nonzero, max_residual : optional
        Passed to the solver. With none of them, `lam` is 0.01 for a solver that has a penalty,
        and `n_nonzero` is a tenth of the features for one that counts atoms. `lam` may hold one
        penalty per atom.
    nonnegative : bool
        Whether to allow no negative coefficient.
    n_jobs : int, optional

    Attributes
    ----------
    components_ : ndarray, shape (n_atoms, n_features)

    Examples
    --------
    >>> SparseCoder(np.eye(3), solver="omp", n_nonzero=1).fit_transform([[1, 5, 2]])
    array([[0., 5., 0.]])
    """

    def __init__(
        self,
        dictionary: ArrayLike | None = None,
        *,
        solver: str = "bmpl",
        lam: ArrayLike | None = None,
        n_nonzero: int | None = None,
        max_residual: float | None = None,
        nonnegative: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            solver=solver,
            lam=lam,
            n_nonzero=n_nonzero,
            max_residual=max_residual,
            nonnegative=nonnegative,
            n_jobs=n_jobs,
        )
        self.dictionary = dictionary

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        load(self.solver)
        samples = validate_data(self, X, **_SAMPLES)
        given = self.dictionary
        atoms = normalize(samples) if given is None else given
        atoms = check_array(atoms, "csr", dtype=samples.dtype)
        if atoms.shape[1] != samples.shape[1]:
            raise ValueError(f"dictionary has {atoms.shape[1]} features, and X {samples.shape[1]}")
        self.components_, self._n_features_out = atoms, atoms.shape[0]
        return self

    def transform(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        samples = validate_data(self, X, reset=False, **_SAMPLES)
        return self._code(self.components_, samples).coef.T

    def inverse_transform(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        return check_array(X) @ self.components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class SparseRepresentationClassifier(ClassifierMixin, _Coding):
    """Code a sample over the training samples; the class that leaves the least residual wins.

    Samples are scaled to unit norm, so only their directions count. That suits images and other
    data with many features, and not a few measurements.

    Parameters
    ----------
    solver, lam, n_nonzero, max_residual, nonnegative, n_jobs
        As for `SparseCoder`.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
    components_ : ndarray, shape (n_samples, n_features)

    Examples
    --------
    >>> SparseRepresentationClassifier().fit(np.eye(3), list("abc")).predict([[0, 1, 4]]).tolist()
    ['c']
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        load(self.solver)
        samples, targets = validate_data(self, X, y, **_SAMPLES)
        check_classification_targets(targets)
        self.classes_, self._owners = np.unique(targets, return_inverse=True)
        self.components_ = normalize(samples)
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        """Each class's residual, negated; for two classes, the second's lead over the first."""
        scores = -self._residuals(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> Array:
        best = self._residuals(X).argmin(axis=1)
        return self.classes_[best]

    def _residuals(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        samples = _dense(normalize(validate_data(self, X, reset=False, **_SAMPLES)))
        codes = self._code(self.components_, samples).sparse.T.tocsc()
        members = (np.flatnonzero(self._owners == i) for i in range(len(self.classes_)))
        fits = (_dense(codes[:, own] @ self.components_[own]) for own in members)
        return np.column_stack([np.linalg.norm(samples - fit, axis=1) for fit in fits])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on the two features of scikit-learn's own check
        return tags
