"""Sparse-coding solvers: arrays in, codes out.

Each takes a dictionary `A` of shape (n, m), atoms as columns, and one signal (n,) or a batch
(n, p), and returns a `Result`. A solver's module loads when its name is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from solvers.registry import SOLVERS, solve

if TYPE_CHECKING:
    from solvers.core.dictionary import Dictionary as Dictionary
    from solvers.core.result import ConvergenceWarning as ConvergenceWarning
    from solvers.core.result import Result as Result
    from solvers.dense.ridge import ridge as ridge
    from solvers.greedy.amp import amp as amp
    from solvers.greedy.omp import omp as omp
    from solvers.greedy.omp import ormp as ormp
    from solvers.lasso.fista import fista as fista
    from solvers.lasso.gpsr import gpsr as gpsr
    from solvers.lasso.homotopy import homotopy as homotopy
    from solvers.lasso.homotopy import homotopy_path as homotopy_path
    from solvers.lasso.l1ls import l1ls as l1ls
    from solvers.lasso.path import lasso_path as lasso_path
    from solvers.lasso.pgh import pgh as pgh
    from solvers.lasso.sparsa import sparsa as sparsa
    from solvers.learning.learn import learn_dictionary as learn_dictionary
    from solvers.matching.bmpl import bmpl as bmpl
    from solvers.matching.mpl import mpl as mpl
    from solvers.matching.mpl import smpl as smpl
    from solvers.pursuit.dalm import dalm as dalm
    from solvers.pursuit.palm import palm as palm
    from solvers.pursuit.pdipa import pdipa as pdipa
    from solvers.robust.cab import cab as cab
    from solvers.robust.lad import lad as lad
    from solvers.thresholding.grasp import grasp as grasp
    from solvers.thresholding.srgsp import srgsp as srgsp
    from solvers.thresholding.svrght import svrght as svrght

_HOMES = {name: solver.module for name, solver in SOLVERS.items()} | {
    "ConvergenceWarning": "core.result",
    "Dictionary": "core.dictionary",
    "Result": "core.result",
    "cab": "robust.cab",
    "homotopy_path": "lasso.homotopy",
    "lad": "robust.lad",
    "lasso_path": "lasso.path",
    "learn_dictionary": "learning.learn",
}
__all__ = ["SOLVERS", "solve"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'solvers' has no attribute {name!r}")
    return getattr(importlib.import_module(f"solvers.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
