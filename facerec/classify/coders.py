"""How each solver is asked to code a unit face over unit atoms."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from imaging.files.picture import Array
from solvers import SOLVERS, Result
from solvers.runtime import packed

# λ for each kind of vector. More is faster and sparser, and blurs the margin between people.
_PENALTY = {"gradient": 0.01, "pixels": 5e-4, "learned": 0.2, "joined": 0.05}
# The number of atoms, for the solvers that take no λ: about what those codes use.
_SPARSITY = {"gradient": 60, "pixels": 200, "learned": 10, "joined": 20}
# The paper allows 600, but past this a dark face's code fits only noise: slower, and less accurate.
_MAX_ATOMS = 256
# A first-order method takes 100,000 steps to close its gap on faces; the ranking settles sooner.
_MAX_STEPS = 2000
# The same for the outer iterations of hard thresholding.
_MAX_ROUNDS = 30
# The Gram matrix grows as the square of the gallery. Past this many atoms, `mpl` takes the same
# steps as `bmpl` without one.
_MAX_GRAM_ATOMS = 4096


def default_solver(n_atoms: int) -> str:
    return "bmpl" if n_atoms <= _MAX_GRAM_ATOMS else "mpl"


def coding_options(solver: str, kind: str, shape: tuple[int, int]) -> dict[str, Any]:
    """Embeddings get non-negative codes: with signed ones, many photos of anyone span everyone."""
    is_signed = (
        kind != "learned" or SOLVERS[solver].family in ("thresholding", "dense") or solver == "l1ls"
    )
    return _stopping_options(solver, kind, shape) | ({} if is_signed else {"nonnegative": True})


def _stopping_options(solver: str, kind: str, shape: tuple[int, int]) -> dict[str, Any]:
    family, lam = SOLVERS[solver].family, _PENALTY[kind]
    if family == "matching" and kind == "pixels":  # greedy, as in MPL Part II, §V-B
        return {
            "n_nonzero": min(_MAX_ATOMS, shape[0] // 2),
            "min_gain": 1e-5,
            "atoms_per_step": 16,
        }
    if family == "matching":
        return {"lam": lam, "tol": 0.02, "atoms_per_step": 16}
    if family == "lasso":
        return (
            {"lam": lam}
            if solver == "homotopy"
            else {"lam": lam, "tol": 1e-2, "max_iter": _MAX_STEPS}
        )
    if family == "dense":
        return {"lam": 20 * lam}
    sparsity = min(_SPARSITY[kind], max(1, min(shape) // 2))
    if family == "thresholding":
        return {"n_nonzero": min(sparsity, 30), "max_iter": _MAX_ROUNDS}
    return {"n_nonzero": sparsity}


def codes_of(result: Result) -> Iterator[tuple[Array, Array]]:
    """Each signal's atoms and weights."""
    codes = packed(result)
    for start, end in pairwise(codes.starts):
        yield codes.atoms[start:end], codes.weights[start:end]
