"""Every solver by name. This module loads none of them, so that `--help` stays quick."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from solvers.core.batch import Atoms
    from solvers.core.result import Result

Family = Literal["greedy", "matching", "thresholding", "lasso", "pursuit", "dense"]


@dataclass(frozen=True)
class Solver:
    """A registry entry.

    Attributes
    ----------
    module : str
        Where the function of the solver's name lives.
    family : str
        What it solves, which tells an application how to call it.
    bounded : bool
        Whether it takes `max_residual`.
    cab : bool
        Whether `solvers.cab` can run on it.
    matrix_free : bool
        Whether `A` may be a SciPy sparse matrix or a `LinearOperator`.
    """

    module: str
    family: Family
    bounded: bool = False
    cab: bool = False
    matrix_free: bool = False


SOLVERS: Mapping[str, Solver] = MappingProxyType(
    {
        "omp": Solver("greedy.omp", "greedy", bounded=True, matrix_free=True),
        "amp": Solver("greedy.amp", "greedy"),
        "mpl": Solver("matching.mpl", "matching", bounded=True, cab=True, matrix_free=True),
        "smpl": Solver("matching.mpl", "matching", bounded=True, cab=True, matrix_free=True),
        "bmpl": Solver("matching.bmpl", "matching", bounded=True, cab=True, matrix_free=True),
        "srgsp": Solver("thresholding.srgsp", "thresholding", bounded=True),
        "grasp": Solver("thresholding.grasp", "thresholding", bounded=True),
        "svrght": Solver("thresholding.svrght", "thresholding", bounded=True),
        "homotopy": Solver("lasso.homotopy", "lasso", bounded=True, cab=True, matrix_free=True),
        "fista": Solver("lasso.fista", "lasso", bounded=True, cab=True, matrix_free=True),
        "pgh": Solver("lasso.pgh", "lasso", bounded=True, cab=True, matrix_free=True),
        "sparsa": Solver("lasso.sparsa", "lasso", bounded=True, cab=True, matrix_free=True),
        "gpsr": Solver("lasso.gpsr", "lasso", bounded=True, cab=True, matrix_free=True),
        "l1ls": Solver("lasso.l1ls", "lasso", cab=True),
        "dalm": Solver("pursuit.dalm", "pursuit", cab=True),
        "palm": Solver("pursuit.palm", "pursuit", cab=True),
        "pdipa": Solver("pursuit.pdipa", "pursuit", cab=True),
        "ridge": Solver("dense.ridge", "dense"),
    }
)


def load(name: str) -> Callable[..., "Result"]:
    if name not in SOLVERS:
        raise ValueError(f"method must be one of {', '.join(SOLVERS)}; not {name!r}")
    return getattr(importlib.import_module(f"solvers.{SOLVERS[name].module}"), name)


def solve(A: "Atoms", b: "ArrayLike", *, method: str = "bmpl", **options: Any) -> "Result":
    """Run the solver named `method`, one of `solvers.SOLVERS`, with its own options.

    Examples
    --------
    >>> solve([[1, 0, 1], [0, 1, 1]], [2, 2], method="homotopy").coef.round(6)
    array([0., 0., 2.])
    """
    return load(method)(A, b, **options)
