"""What every estimator shares."""

from collections.abc import Callable
from typing import Any

from sklearn import exceptions
from sklearn.base import BaseEstimator

from solvers.core.interface import quietly, warn_of_failures
from solvers.core.result import ConvergenceWarning, Result


class EstimatorConvergenceWarning(ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter on either library's warning catches it."""


class SparseInputEstimator(BaseEstimator):
    """Tells scikit-learn that samples may be a sparse matrix."""

    def _solve(self, function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        """Any warning names the estimator."""
        with quietly():
            result = function(*arguments, **options)
        warn_of_failures(type(self).__name__, result, EstimatorConvergenceWarning)
        return result

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
