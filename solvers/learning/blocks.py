"""Reading training signals a block at a time, so that memory does not grow with their number."""

import mmap
from collections.abc import Iterator

import numpy as np

from solvers.core.checks import Array, real_array, require_finite
from solvers.core.threads import spans

# Entries per block. K-SVD sees one block at a time, so a larger one is truer to it.
_BLOCK_ENTRIES = 2**23
# Neighbouring signals that are read together. More are faster from a disk; fewer mix sorted data.
_RUN_LENGTH = 1024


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
