"""`learn_dictionary`: its options, and the passes over the signals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.checks import Array, amount, count, real_array, require_finite
from solvers.core.interface import quietly
from solvers.core.threads import serial_blas
from solvers.greedy.omp import omp
from solvers.learning.atoms import blocks, initial_atoms, unit_rows
from solvers.learning.ksvd import Coder, KSvd
from solvers.learning.online import OnlineLearner

# The updates of the atoms that the default number of passes reaches. On image patches, that is
# as good as 200 mini-batches of SPAMS: see benchmarks/peers/races.py.
_N_UPDATES = 50
# No atom is replaced after this fraction of the work, so that the last ones have time to settle.
_REPLACING = 0.8


@dataclass(frozen=True)
class LearnedDictionary:
    """What `learn_dictionary` returns.

    Attributes
    ----------
    atoms : ndarray of shape (n, n_atoms)
        Columns of unit norm, in the precision of the signals.
    objectives : ndarray of shape (n_passes,)
        For each pass, the mean of ½‖b − Ax‖² + lam·‖x‖₁ over the signals as they were coded.
    """

    atoms: Array
    objectives: Array


def learn_dictionary(
    X: ArrayLike,
    n_atoms: int,
    *,
    n_nonzero: int | None = None,
    lam: float | None = None,
    coder: Coder | None = None,
    nonnegative: bool = False,
    init: ArrayLike | None = None,
    n_passes: int | None = None,
    rng: int | np.random.Generator | None = 0,
    progress: Callable[[float], None] | None = None,
    n_jobs: int | None = None,
) -> LearnedDictionary:
    """Learn atoms over which the signals have sparse codes.

    Give one of `n_nonzero`, `lam` and `coder`. The signals are read in blocks of about eight
    million entries, so X may be a memory map of any size. K-SVD updates the atoms once per block.

    Parameters
    ----------
    X : array_like of shape (n, p)
        Signals as columns.
    n_atoms : int
    n_nonzero : int, optional
        Run K-SVD, with this many atoms per signal chosen by `omp`.
    lam : float, optional
        Run the online method, which minimises the mean of ½‖b − Ax‖² + lam·‖x‖₁ in mini-batches.
        For signals of unit norm, 1.2/√n is usual.
    coder : callable, optional
        Run K-SVD with this function of (A, B), which returns a `Result`.
    nonnegative : bool, default False
        Keep the atoms and the codes at or above 0, so that signals are sums of parts.
    init : array_like of shape (n, n_atoms), optional
        Atoms to refine. Without it, random signals are the start, and an atom that goes unused
        or duplicates another is replaced by a badly fitted signal's residual.
    n_passes : int, optional
        Passes over X. By default, the fewest that update the atoms 50 times.
    rng : int, Generator or None, default 0
        The seed; None takes a fresh one.
    progress : callable, optional
        Called with the fraction of the work that is done.
    n_jobs : int, optional
        Threads; by default, one per core. The atoms do not depend on it.

    Returns
    -------
    LearnedDictionary
        With `atoms` of shape (n, n_atoms), and the mean `objectives` of the passes.

    References
    ----------
    Aharon, Elad and Bruckstein, "K-SVD: An Algorithm for Designing Overcomplete Dictionaries for
    Sparse Representation", 2006. doi:10.1109/TSP.2006.881199

    Mairal, Bach, Ponce and Sapiro, "Online Learning for Matrix Factorization and Sparse Coding",
    2010. arXiv:0908.0050

    Examples
    --------
    >>> X = np.kron([[3, 0], [4, 0], [0, 1]], [1, 2, -1, 5])
    >>> sorted(abs(learn_dictionary(X, 2, n_nonzero=1).atoms.T).round(6).tolist())
    [[0.0, 0.0, 1.0], [0.6, 0.8, 0.0]]
    """
    if [n_nonzero, lam, coder].count(None) != 2:
        raise ValueError("give n_nonzero for K-SVD, or lam for online learning, or else a coder")
    signals = X if isinstance(X, np.memmap) else real_array("X", X)
    if signals.ndim != 2 or 0 in signals.shape:
        raise ValueError(f"X must be a matrix with signals as columns, not shape {signals.shape}")
    generator, n_atoms = np.random.default_rng(rng), count("n_atoms", n_atoms)
    floor = 0.0 if nonnegative else -math.inf
    if init is None:
        atoms = initial_atoms(next(blocks(signals, generator)), n_atoms, generator, floor)
    else:
        atoms = _checked_atoms(init, len(signals), n_atoms)
        atoms = atoms.astype(real_array("X", signals[:, :1]).dtype)
        if atoms.min() < floor:
            raise ValueError("init must have no negative entry, with nonnegative=True")
    learner: KSvd | OnlineLearner
    if lam is not None:
        learner = OnlineLearner(atoms, amount("lam", lam, positive=True), floor, generator, n_jobs)
    else:
        limit = None if coder else count("n_nonzero", n_nonzero)
        coder = coder or partial(omp, n_nonzero=limit, nonnegative=nonnegative, n_jobs=n_jobs)
        learner = KSvd(atoms, coder, floor)
    if n_passes is None:
        n_passes = math.ceil(_N_UPDATES / math.ceil(signals.shape[1] / learner.batch_size))
    objectives, done = np.zeros(count("n_passes", n_passes)), 0
    total = n_passes * signals.shape[1]
    with serial_blas(), quietly():
        for each_pass in range(n_passes):
            for block in blocks(signals, generator):
                for batch in learner.batches(block):
                    may_replace = init is None and done + len(batch) <= _REPLACING * total
                    objectives[each_pass] += learner.update(batch, may_replace)
                    done += len(batch)
                    if progress:
                        progress(done / total)
    return LearnedDictionary(atoms.T, objectives / signals.shape[1])


def _checked_atoms(init: ArrayLike, length: int, n_atoms: int) -> Array:
    atoms = real_array("init", init).T
    if atoms.shape != (n_atoms, length):
        raise ValueError(f"init must have shape ({length}, {n_atoms}), not {atoms.shape[::-1]}")
    require_finite("init", atoms**2)
    if not atoms.any(axis=1).all():
        raise ValueError("init must have no atom that is zero")
    return unit_rows(atoms)
