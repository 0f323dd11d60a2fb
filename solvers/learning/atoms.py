"""What both learners share: reading the signals a block at a time, and making atoms of them.

Atoms are rows. They are random signals at first, and badly fitted ones later. No entry of an atom
is below `floor`, which is 0 or −∞.
"""

import mmap
from collections.abc import Iterator

import numpy as np

from solvers.core.checks import Array, real_array, require_finite
from solvers.core.threads import spans

# Entries per block. K-SVD sees one block at a time, so a larger one is truer to it.
_BLOCK_ENTRIES = 2**23
# Neighbouring signals that are read together. More are faster from a disk; fewer mix sorted data.
_RUN_LENGTH = 1024

# Atoms with a larger cosine than this are duplicates, as in the K-SVD authors' own toolbox.
_MAX_COHERENCE = 0.99
# An atom is unused if its mean squared coefficient is below this fraction of the atoms' average.
_MIN_USAGE = 0.01
# Updates between swaps of the least useful atom, which is the time that a new one has to settle.
_UPDATES_PER_SWAP = 4


def block_size(length: int) -> int:
    """The most signals of this length in a block."""
    return max(1, _BLOCK_ENTRIES // (_RUN_LENGTH * length)) * _RUN_LENGTH


def blocks(X: Array, rng: np.random.Generator) -> Iterator[Array]:
    """One pass over the columns of X. Each block holds random runs of them, as rows.

    The blocks share one buffer, which the caller may overwrite.
    """
    runs = spans(X.shape[1], _RUN_LENGTH)
    order, dtype = rng.permutation(len(runs)), real_array("X", X[:, :1]).dtype
    buffer = np.empty((min(X.shape[1], block_size(len(X))), len(X)), dtype)
    for group in spans(len(runs), block_size(len(X)) // _RUN_LENGTH):
        chosen = [runs[i] for i in np.sort(order[group])]
        ends = np.cumsum([run.stop - run.start for run in chosen])
        block = buffer[: ends[-1]]
        for run, rows in zip(chosen, np.split(block, ends[:-1]), strict=True):
            rows[:] = X[:, run].T
            _release_pages(X)
        require_finite("X", np.vecdot(block, block))
        yield block


def _release_pages(X: Array) -> None:
    """Pages of a memory map count as this process's memory until it lets go of them."""
    if not isinstance(X, np.memmap) or X.mode not in ("r", "r+", "w+"):  # "c" would lose edits
        return
    owner = X.base
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def initial_atoms(signals: Array, n_atoms: int, rng: np.random.Generator, floor: float) -> Array:
    """Random signals at unit norm, and random directions where those run out."""
    atoms = rng.standard_normal((n_atoms, signals.shape[1])).astype(signals.dtype)
    atoms, signals = np.where(atoms < floor, -atoms, atoms), np.maximum(signals, floor, out=signals)
    chosen = rng.permutation(np.flatnonzero(signals.any(axis=1)))[:n_atoms]
    atoms[: len(chosen)] = signals[chosen]
    return unit_rows(atoms)


def unit_rows(rows: Array) -> Array:
    scaled = rows / np.abs(rows).max(axis=1, keepdims=True)  # so that no square underflows
    return np.ascontiguousarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))


def atoms_to_replace(atoms: Array, usage: Array, error: float, n_updates: int) -> Array:
    """The unused and the duplicates; and now and then, the atom that would be missed least.

    The last is the way out of a local minimum in which two atoms do the work of one. `usage` holds
    each atom's mean squared coefficient, and `error` is the mean of ‖b − Ax‖².
    """
    cosines = np.abs(atoms @ atoms.T)
    np.fill_diagonal(cosines, 0)
    is_poor = (np.tril(cosines).max(axis=1) > _MAX_COHERENCE) | (usage <= _MIN_USAGE * usage.mean())
    if n_updates % _UPDATES_PER_SWAP == 0:
        losses = usage * (1 - cosines.max(axis=1) ** 2)  # if the nearest atom took over
        is_poor[losses.argmin()] |= losses.min() < error
    return np.flatnonzero(is_poor)


def replace_atoms(atoms: Array, indices: Array, residuals: Array, floor: float) -> Array:
    """Turn these atoms into the largest residuals. Return those for which there was one."""
    residuals = np.maximum(residuals, floor)
    errors = np.vecdot(residuals, residuals)
    replaced = indices[: np.count_nonzero(errors)]
    atoms[replaced] = unit_rows(residuals[np.argsort(-errors)[: len(replaced)]])
    return replaced
