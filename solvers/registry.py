"""Every solver by name. This module loads none of them, so that `--help` stays quick."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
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
    structured : bool
        Whether it takes `groups`, `joint` and complex values.
    """

    module: str
    family: Family
    bounded: bool = False
    cab: bool = False
    matrix_free: bool = False
    structured: bool = False


_lasso = partial(Solver, bounded=True, cab=True, matrix_free=True)
SOLVERS: Mapping[str, Solver] = MappingProxyType(
    {
        "omp": Solver("greedy.omp", "greedy", bounded=True, matrix_free=True, structured=True),
        "ormp": Solver("greedy.omp", "greedy", bounded=True),
        "amp": Solver("greedy.amp", "greedy"),
        "mpl": _lasso("matching.mpl", "matching", structured=True),
        "smpl": _lasso("matching.mpl", "matching"),
        "bmpl": _lasso("matching.mpl", "matching"),
        "srgsp": Solver("thresholding.srgsp", "thresholding", bounded=True, matrix_free=True),
        "grasp": Solver("thresholding.grasp", "thresholding", bounded=True),
        "svrght": Solver("thresholding.svrght", "thresholding", bounded=True),
        "homotopy": _lasso("lasso.homotopy", "lasso"),
        "fista": _lasso("lasso.fista", "lasso", structured=True),
        "pgh": _lasso("lasso.pgh", "lasso", structured=True),
        "sparsa": _lasso("lasso.sparsa", "lasso", structured=True),
        "gpsr": _lasso("lasso.gpsr", "lasso"),
        "l1ls": Solver("lasso.l1ls", "lasso", cab=True),
        "dalm": Solver("pursuit.dalm", "pursuit", cab=True),
        "palm": Solver("pursuit.palm", "pursuit", cab=True),
        "pdipa": Solver("pursuit.pdipa", "pursuit", cab=True),
        "ridge": Solver("exact.ridge", "dense"),
    }
)
# With no others than these, the question is which atoms make up the signal.
_OMP_OPTIONS = {
    "n_nonzero",
    "max_residual",
    "nonnegative",
    "mask",
    "groups",
    "joint",
    "polish",
    "n_jobs",
}


def load(name: str) -> Callable[..., "Result"]:
    if name not in SOLVERS:
        raise ValueError(f"method must be one of {', '.join(SOLVERS)}; not {name!r}")
    return getattr(importlib.import_module(f"solvers.{SOLVERS[name].module}"), name)


def solve(A: "Atoms", b: "ArrayLike", *, method: str = "auto", **options: Any) -> "Result":
    """Run the solver named `method`, one of `solvers.SOLVERS`, with its own options.

    "auto" follows the problem: `omp` for `n_nonzero` or `sum_to`; `mpl` for the LASSO with groups,
    a joint support or complex values; `fista` for a `callback`; and otherwise `bmpl`.

    Examples
    --------
    >>> solve([[1, 0, 1], [0, 1, 1]], [2, 2], method="homotopy").coef.round(6)
    array([0., 0., 2.])
    """
    return load(suited_to(A, b, options) if method == "auto" else method)(A, b, **options)


def suited_to(A: "Atoms", b: "ArrayLike", options: dict[str, Any]) -> str:
    from solvers.core.structure import is_structured

    has_groups = is_structured(A, b, options)
    is_greedy = options.keys() <= _OMP_OPTIONS and (has_groups or "n_nonzero" in options)
    if is_greedy or "sum_to" in options:
        return "omp"
    return "fista" if "callback" in options else "mpl" if has_groups else "bmpl"
