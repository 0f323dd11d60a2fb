"""What every estimator shares."""

from typing import Any

from sklearn.base import BaseEstimator


class SparseInputEstimator(BaseEstimator):
    """Tells scikit-learn that samples may be a sparse matrix."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
