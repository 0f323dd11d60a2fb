"""Estimators that code samples over atoms: given ones, learned ones or the training samples."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.preprocessing import normalize
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from solvers.core.checks import Array
from solvers.core.result import Result
from solvers.estimators.base import SparseInputEstimator
from solvers.learning.learn import learn_dictionary
from solvers.registry import SOLVERS, load, solve

_SAMPLES = {"dtype": [np.float64, np.float32], "accept_sparse": "csr"}
# For unit signals over unit atoms. Less fits more closely, with more atoms.
_DEFAULT_LAM = 0.01


class _Coding(SparseInputEstimator):
    def __init__(
        self,
        *,
        solver: str = "auto",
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

    def _family(self) -> str:
        if self.solver == "auto":
            return "matching"
        load(self.solver)  # which refuses an unknown name
        return SOLVERS[self.solver].family

    def _method(self, options: dict[str, Any]) -> str:
        return self.solver

    def _code(self, atoms: Array, signals: Array) -> Result:
        family = self._family()
        given = {"lam": self.lam, "n_nonzero": self.n_nonzero, "max_residual": self.max_residual}
        options = {name: value for name, value in given.items() if value is not None}
        if not options and family in ("greedy", "thresholding"):
            options = {"n_nonzero": max(1, atoms.shape[1] // 10)}
        elif not options and family != "pursuit":
            options = {"lam": _DEFAULT_LAM}
        if self.nonnegative:
            options["nonnegative"] = True
        call: dict[str, Any] = {"method": self._method(options), "n_jobs": self.n_jobs}
        return self._solve(solve, atoms.T, _dense(signals).T, **call, **options)


def _dense(rows: Any) -> Array:
    return rows.toarray() if issparse(rows) else rows


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, SparseInputEstimator):
    components_: Array
    _code: Callable[[Array, Array], Result]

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


class SparseCoder(_Transformer, _Coding):
    """Transform samples into their sparse codes.

    Parameters
    ----------
    dictionary : array_like or sparse matrix, shape (n_atoms, n_features), optional
        Atoms as rows, as scikit-learn has them. By default, the training samples at unit norm.
        Sparse atoms stay sparse, and need a solver that takes them.
    solver : str
        One of `solvers.SOLVERS`; "auto" chooses as `solvers.solve` does.
    lam, n_nonzero, max_residual : optional
        Passed to the solver. With none of them, `lam` is 0.01 for a solver that has a penalty,
        and `n_nonzero` is a tenth of the features for one that counts atoms. `lam` may hold one
        penalty per atom.
    nonnegative : bool
        Whether to allow no negative coefficient.
    n_jobs : int, optional

    Attributes
    ----------
    components_ : ndarray of shape (n_atoms, n_features)

    Examples
    --------
    >>> SparseCoder(np.eye(3), solver="omp", n_nonzero=1).fit_transform([[1, 5, 2]])
    array([[0., 5., 0.]])
    """

    def __init__(
        self,
        dictionary: ArrayLike | None = None,
        *,
        solver: str = "auto",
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
        self._family()
        samples = validate_data(self, X, **_SAMPLES)
        given = self.dictionary
        atoms = normalize(samples) if given is None else given
        atoms = check_array(atoms, "csr", dtype=samples.dtype)
        if atoms.shape[1] != samples.shape[1]:
            raise ValueError(f"dictionary has {atoms.shape[1]} features, and X {samples.shape[1]}")
        self.components_, self._n_features_out = atoms, atoms.shape[0]
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Given a `dictionary`, it needs no `fit`."""
        if self.dictionary is not None and not hasattr(self, "components_"):
            self.fit(X)
        return super().transform(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = self.dictionary is None
        return tags


class DictionaryLearner(_Transformer):
    """Learn atoms by `solvers.learn_dictionary`, and transform samples into their codes.

    Parameters
    ----------
    n_components : int, optional
        The number of atoms; by default, that of the features.
    lam : float, optional
        Learn online, and code by the LASSO with this penalty, which is `alpha` in scikit-learn's
        `MiniBatchDictionaryLearning`.
    n_nonzero : int, optional
        Learn by K-SVD, and code by `omp` with this many atoms. With neither this nor `lam`, it is
        a tenth of the features.
    nonnegative, n_passes, n_jobs : optional
        As for `solvers.learn_dictionary`.
    random_state : int, RandomState or None, default 0

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The atoms, as rows of unit norm.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 8))
    >>> codes = DictionaryLearner(12, n_nonzero=3).fit_transform(X)
    >>> codes.shape, int(np.count_nonzero(codes[0]))
    ((200, 12), 3)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        lam: float | None = None,
        n_nonzero: int | None = None,
        nonnegative: bool = False,
        n_passes: int | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.lam = lam
        self.n_nonzero = n_nonzero
        self.nonnegative = nonnegative
        self.n_passes = n_passes
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        samples = _dense(validate_data(self, X, **_SAMPLES))
        n_atoms = samples.shape[1] if self.n_components is None else self.n_components
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        options = {"n_passes": self.n_passes, "rng": seed, "n_jobs": self.n_jobs}
        learned = learn_dictionary(samples.T, n_atoms, **self._sparsity(), **options)
        self.components_, self._n_features_out = learned.atoms.T, n_atoms
        return self

    def _sparsity(self) -> dict[str, Any]:
        given = {"lam": self.lam, "n_nonzero": self.n_nonzero}
        options = {name: value for name, value in given.items() if value is not None}
        options = options or {"n_nonzero": max(1, self.n_features_in_ // 10)}
        return options | {"nonnegative": self.nonnegative}

    def _code(self, atoms: Array, signals: Array) -> Result:
        return self._solve(
            solve, atoms.T, _dense(signals).T, n_jobs=self.n_jobs, **self._sparsity()
        )


class SparseRepresentationClassifier(ClassifierMixin, _Coding):
    """Code a sample over the training samples; the class that leaves the least residual wins.

    Samples are scaled to unit norm, so only their directions count. That suits images and other
    data with many features, and not a few measurements.

    Parameters
    ----------
    solver, lam, n_nonzero, max_residual, nonnegative, n_jobs
        As for `SparseCoder`. With `max_residual` alone, "auto" finds the code of least ℓ1 norm
        within that bound, as the paper does.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    components_ : ndarray of shape (n_samples, n_features)

    References
    ----------
    Wright, Yang, Ganesh, Sastry and Ma, "Robust Face Recognition via Sparse Representation", 2009.
    doi:10.1109/TPAMI.2008.79

    Examples
    --------
    >>> SparseRepresentationClassifier().fit(np.eye(3), list("abc")).predict([[0, 1, 4]]).tolist()
    ['c']
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        self._family()
        samples, targets = validate_data(self, X, y, **_SAMPLES)
        check_classification_targets(targets)
        self.classes_, self._owners = np.unique(targets, return_inverse=True)
        self.components_ = normalize(samples)
        return self

    def _method(self, options: dict[str, Any]) -> str:
        is_bounded = options.keys() - {"nonnegative"} == {"max_residual"}
        return "homotopy" if self.solver == "auto" and is_bounded else self.solver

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
