"""scikit-learn estimators over the solvers. They need the `sklearn` extra."""

from solvers.estimators.coding import DictionaryLearner, SparseCoder, SparseRepresentationClassifier
from solvers.estimators.regression import SparseRegressor, SparseRegressorCV

__all__ = [
    "DictionaryLearner",
    "SparseCoder",
    "SparseRegressor",
    "SparseRegressorCV",
    "SparseRepresentationClassifier",
]
