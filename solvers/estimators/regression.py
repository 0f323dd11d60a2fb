"""Linear regression with the LASSO or the elastic net, on scikit-learn's scale of `alpha`."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array, issparse
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from solvers.core.checks import Array, amount, count, real_array
from solvers.core.dictionary import Dictionary, MatrixFree
from solvers.core.operators import SparseMatrix
from solvers.core.problem import Penalty
from solvers.core.threads import thread_map
from solvers.estimators.base import SparseInputEstimator
from solvers.lasso.path import compressed, lasso_path, max_penalty
from solvers.registry import SOLVERS, solve

_SAMPLES = {"dtype": [np.float64, np.float32], "accept_sparse": ["csr", "csc"]}


class _Design(NamedTuple):
    """A weighted regression with an intercept, as plain least squares: min ½‖targets − Aw‖²."""

    dictionary: Dictionary
    targets: Array
    feature_means: Array
    target_means: Array

    def intercepts(self, coefs: Array) -> Array:
        return self.target_means - self.feature_means @ coefs


def _design(X: Any, y: Array, weights: Array, fit_intercept: bool) -> _Design:
    """Centre the samples, and scale each by the root of its weight. Sparse ones stay sparse."""
    fractions = weights / weights.sum()
    roots, y = np.sqrt(fractions), y.astype(np.float64)
    centring = fractions if fit_intercept else np.zeros_like(fractions)
    feature_means, target_means = centring @ X, centring @ y
    if issparse(X):
        # Implicit centring loses the digits of a column whose mean dwarfs its spread. Such a
        # column is mostly filled, so it costs little to centre it outright.
        is_filled = 2 * np.ravel((X != 0).sum(axis=0)) > X.shape[0]
        X = X - csr_array(np.ones((X.shape[0], 1))) @ csr_array(feature_means[None] * is_filled)
        matrix = SparseMatrix(diags_array(roots) @ X, roots if fit_intercept else None)
        dictionary: Dictionary = MatrixFree(matrix, np.float64)
    else:
        centred = X - feature_means
        if fit_intercept:  # a constant feature would otherwise leave its rounding errors to fit
            alike = np.flatnonzero(X[0] == X[-1])
            centred[:, alike[np.ptp(X[:, alike], axis=0) == 0]] = 0
        centred *= roots[:, None]
        dictionary = Dictionary(centred)
    return _Design(dictionary, (roots * (y - target_means).T).T, feature_means, target_means)


def _checked_weights(sample_weight: ArrayLike | None, n_samples: int) -> Array:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n_samples, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n_samples,):
        raise ValueError(f"sample_weight must have shape ({n_samples},), not {weights.shape}")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must hold no negative weight, and not be all zero")
    return np.asarray(weights)


def _checked_ratio(l1_ratio: object, *, positive: bool = False) -> float:
    if (ratio := amount("l1_ratio", l1_ratio, positive=positive)) > 1:
        raise ValueError(f"l1_ratio must be at most 1, not {l1_ratio}")
    return ratio


class _Regressor(RegressorMixin, SparseInputEstimator):
    positive: bool
    solver: str
    n_jobs: int | None

    def _fit(
        self,
        design: _Design,
        alpha: float,
        l1_ratio: float,
        dtype: np.dtype,
        factors: Array | float = 1.0,
        **options: Any,
    ) -> Self:
        family = SOLVERS[self.solver].family if self.solver in SOLVERS else None
        if family not in ("matching", "lasso"):
            raise ValueError(f"solver must be a LASSO solver, such as mpl; not {self.solver!r}")
        options |= {"lam": alpha * l1_ratio * factors, "l2": alpha * (1 - l1_ratio)}
        if self.positive:
            options["nonnegative"] = True
        if family == "matching" and not alpha:  # it would stop early, as a greedy solver
            options["min_gain"] = 0.0
        options |= {"method": self.solver, "n_jobs": self.n_jobs}
        result = self._solve(solve, design.dictionary, design.targets, **options)
        self.dual_gap_ = np.nan if result.gap is None else result.gap
        self.coef_, self.n_iter_ = result.coef.T.astype(dtype), result.n_iter
        self.intercept_ = design.intercepts(result.coef).astype(dtype)
        return self

    def predict(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_SAMPLES) @ self.coef_.T + self.intercept_


class SparseRegressor(_Regressor):
    """The LASSO or the elastic net, with the objective of scikit-learn's `ElasticNet`.

    It minimises ‖y − Xw − c‖² / (2·n_samples) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2).

    Parameters
    ----------
    alpha : float
    l1_ratio : float
        1 is the LASSO, and 0 is ridge regression.
    fit_intercept : bool
        Whether to fit c, which is not penalised. Sparse samples stay sparse.
    positive : bool
        Whether to allow no negative coefficient.
    solver : str
        A LASSO solver of `solvers.SOLVERS`.
    penalty_factors : array_like, optional
        One for each feature or group, on its ℓ1 term. 0 leaves it unpenalised.
    feature_groups : array_like of shape (n_features,), optional
        Labels. The ℓ1 term becomes the sum of the groups' ℓ2 norms.
    joint : bool
        Whether all targets use the same features, as in `MultiTaskLasso`.
    n_jobs : int, optional

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float, or ndarray of shape (n_targets,)
    n_iter_ : int, or ndarray of shape (n_targets,)
    dual_gap_ : float, or ndarray of shape (n_targets,)
        No fit's objective is lower by more than this fraction. It is NaN without an ℓ1 term.

    Examples
    --------
    >>> model = SparseRegressor(alpha=0.1).fit([[0, 1], [1, 1], [2, 1]], [0, 1, 2])
    >>> model.coef_.round(2), float(model.intercept_.round(2))
    (array([0.85, 0.  ]), 0.15)
    """

    def __init__(
        self,
        alpha: float = 0.1,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        positive: bool = False,
        solver: str = "mpl",
        *,
        penalty_factors: ArrayLike | None = None,
        feature_groups: ArrayLike | None = None,
        joint: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty_factors = penalty_factors
        self.feature_groups = feature_groups
        self.joint = joint
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.solver = solver
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        alpha, l1_ratio = amount("alpha", self.alpha), _checked_ratio(self.l1_ratio)
        samples, targets = validate_data(self, X, y, y_numeric=True, multi_output=True, **_SAMPLES)
        weights = _checked_weights(sample_weight, len(targets))
        design = _design(samples, targets, weights, self.fit_intercept)
        given = self.penalty_factors
        factors = 1.0 if given is None else real_array("penalty_factors", given)
        is_structured = self.joint or self.feature_groups is not None
        structure = {"groups": self.feature_groups, "joint": self.joint} if is_structured else {}
        self._fit(design, alpha, l1_ratio, samples.dtype, factors, **structure)
        if targets.shape[1:] == (1,) and not self.joint:  # as scikit-learn's do
            self.coef_, self.n_iter_ = self.coef_[0], self.n_iter_[0]
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class SparseRegressorCV(_Regressor):
    """A `SparseRegressor` whose `alpha` is chosen by cross-validation along `lasso_path`.

    Parameters
    ----------
    alphas : int or array_like
        The values to try, or their number. They then fall geometrically from the smallest
        `alpha` that gives no coefficient, to `eps` times that.
    eps : float
    l1_ratio : float, or a list of them to choose from
        Above 0 and at most 1.
    cv : int, splitter or iterable, optional
        As in scikit-learn; by default, five folds.
    fit_intercept, positive, n_jobs
        As for `SparseRegressor`.
    solver : str
        The LASSO solver for the final fit.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The values with the least mean squared error.
    alphas_ : ndarray of shape (n_alphas,) or (n_ratios, n_alphas)
    mse_path_ : ndarray of shape (n_alphas, n_folds) or (n_ratios, n_alphas, n_folds)
    coef_, intercept_, n_iter_, dual_gap_
        Those of the final fit, on all samples.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> SparseRegressorCV().fit(X, 3 * X[:, 1]).coef_.round(1)
    array([0., 3., 0., 0.])
    """

    __metadata_request__fit: ClassVar = {"groups": UNUSED}

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 100,
        eps: float = 1e-3,
        l1_ratio: float | Sequence[float] = 1.0,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        solver: str = "mpl",
        n_jobs: int | None = None,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.solver = solver
        self.n_jobs = n_jobs

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """`groups` labels the samples, for a splitter such as `GroupKFold`."""
        ratios = [_checked_ratio(each, positive=True) for each in np.ravel(self.l1_ratio)]
        samples, targets = validate_data(self, X, y, y_numeric=True, **_SAMPLES)
        weights = _checked_weights(sample_weight, len(targets))
        whole = _design(samples, targets, weights, self.fit_intercept)
        grids = np.array([self._grid(whole, ratio) for ratio in ratios])

        def errors_of(split: tuple[Array, Array]) -> list[Array]:
            train, test = split
            fold = _design(samples[train], targets[train], weights[train], self.fit_intercept)
            held_out = samples[test], targets[test], weights[test]
            return [self._errors(fold, *held_out, *x) for x in zip(grids, ratios, strict=True)]

        splits = list(check_cv(self.cv).split(samples, targets, groups))
        errors = thread_map(errors_of, splits, self.n_jobs)
        mse: Array = np.moveaxis(np.array(errors), 0, -1)
        row, column = np.unravel_index(mse.mean(axis=-1).argmin(), grids.shape)
        self.alpha_, self.l1_ratio_ = float(grids[row, column]), ratios[row]
        self.alphas_: Array = grids if len(ratios) > 1 else grids[0]
        self.mse_path_: Array = mse if len(ratios) > 1 else mse[0]
        dictionary, targets = compressed(whole.dictionary, whole.targets, self.n_jobs)
        whole = whole._replace(dictionary=dictionary, targets=targets)
        return self._fit(whole, self.alpha_, self.l1_ratio_, samples.dtype)

    def get_metadata_routing(self) -> MetadataRouter:
        """With scikit-learn's routing enabled, `groups` reaches a splitter that asks for it."""
        to_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)

    def _grid(self, design: _Design, l1_ratio: float) -> Array:
        if not isinstance(self.alphas, Integral):
            alphas = [amount("alphas", each, positive=True) for each in np.ravel(self.alphas)]
            return np.sort(alphas)[::-1]
        top = max_penalty(design.dictionary, design.targets, Penalty(self.positive)) / l1_ratio
        eps, number = amount("eps", self.eps, positive=True), count("alphas", self.alphas)
        return np.sort((top if top > 0 else 1.0) * np.geomspace(1, eps, number))[::-1]

    def _errors(
        self, fold: _Design, X: Any, y: Array, weights: Array, alphas: Array, l1_ratio: float
    ) -> Array:
        """The mean squared error on held-out samples, for each alpha."""
        coefs = self._solve(
            lasso_path,
            fold.dictionary,
            fold.targets,
            alphas * l1_ratio,
            l2=alphas * (1 - l1_ratio),
            nonnegative=self.positive,
            n_jobs=self.n_jobs,
        ).coef
        residuals = X @ coefs + fold.intercepts(coefs) - y[:, None]
        return np.average(residuals**2, axis=0, weights=weights)
