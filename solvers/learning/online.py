"""Online dictionary learning (Mairal, Bach, Ponce and Sapiro, 2010, Algorithms 1 and 2).

The codes so far enter the objective only through Σxxᵀ and Σxbᵀ. Each mini-batch adds to those
sums, and one sweep of block coordinate descent then moves the atoms.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.core.dictionary import Dictionary
from solvers.core.threads import spans, thread_map
from solvers.kernels.jit import kernel
from solvers.kernels.vectors import add_scaled, copy, dot
from solvers.learning.atoms import atoms_to_replace, replace_atoms
from solvers.matching.mpl import bmpl

# Signals per mini-batch, as in the paper.
_BATCH_SIZE = 512
# A large dictionary gets this many per atom instead, so that every atom is used in each.
_SIGNALS_PER_ATOM = 4
# Signals per thread. Fewer would keep more cores busy, and spend more of their time in Python.
_PIECE_SIZE = 256
# ρ of the paper's §3.4.1: at step t, the sums so far are scaled by (1 − 1/t)^ρ. The larger it is,
# the sooner codes that were found over early, poor atoms are forgotten.
_FORGETTING = 10
# The duality gap to which signals are coded. A tighter one takes longer and learns the same atoms.
_CODING_TOL = 0.1


class _Coded(NamedTuple):
    """The codes of some signals, as rows, and their sums."""

    codes: Array
    squared_residuals: float
    code_products: Array
    signal_products: Array


class OnlineLearner:
    """It updates `atoms`, which are rows, in place."""

    def __init__(
        self, atoms: Array, lam: float, floor: float, rng: np.random.Generator, n_jobs: int | None
    ) -> None:
        self.atoms, self.lam, self.rng, self.n_jobs = atoms, lam, rng, n_jobs
        self.floor = floor
        self.code_products = np.zeros((len(atoms), len(atoms)))  # Σxxᵀ
        self.signal_products = np.zeros(atoms.shape)  # Σxbᵀ
        self.n_updates, self.n_signals = 0, 0.0  # the second decays with the sums
        self.batch_size = max(_BATCH_SIZE, _SIGNALS_PER_ATOM * len(atoms))

    def batches(self, block: Array) -> Iterator[Array]:
        order = self.rng.permutation(len(block))
        return (block[order[span]] for span in spans(len(block), self.batch_size))

    def update(self, batch: Array, may_replace: bool) -> float:
        """Return the signals' total loss."""
        dictionary = Dictionary(np.ascontiguousarray(self.atoms.T, np.float32))
        dictionary._gram_if_it_pays(len(batch), self.n_jobs)
        unit = float(np.abs(batch).max()) or 1.0  # keeps float32 in range
        signals = (batch / unit).astype(np.float32, copy=False)
        pieces = [signals[span] for span in spans(len(batch), _PIECE_SIZE)]
        coded = thread_map(
            partial(_code, dictionary, self.lam / unit, self.floor == 0), pieces, self.n_jobs
        )
        self._add_to_sums(coded, len(batch), unit)
        _update(
            self.atoms,
            self.code_products,
            self.signal_products,
            np.empty(batch.shape[1]),
            self.floor,
        )
        squares = unit**2 * sum(piece.squared_residuals for piece in coded)
        codes = np.vstack([piece.codes for piece in coded])
        if may_replace:
            usage = self.code_products.diagonal() / self.n_signals
            poor = atoms_to_replace(self.atoms, usage, squares / len(batch), self.n_updates)
            if poor.size:
                self._replace(poor, signals - dictionary._synthesize(codes))
        return squares / 2 + self.lam * unit * float(np.abs(codes).sum())

    def _add_to_sums(self, coded: list[_Coded], n_signals: int, unit: float) -> None:
        self.n_updates += 1
        decay = (1 - 1 / self.n_updates) ** _FORGETTING
        self.n_signals = decay * self.n_signals + n_signals
        self.code_products *= decay
        self.signal_products *= decay
        for piece in coded:
            self.code_products += np.float64(unit**2) * piece.code_products
            self.signal_products += np.float64(unit**2) * piece.signal_products

    def _replace(self, poor: Array, residuals: Array) -> None:
        replaced = replace_atoms(self.atoms, poor, residuals, self.floor)
        self.code_products[replaced] = self.code_products[:, replaced] = 0
        self.signal_products[replaced] = 0


def _code(dictionary: Dictionary, lam: float, nonnegative: bool, signals: Array) -> _Coded:
    result = bmpl(
        dictionary, signals.T, lam=lam, nonnegative=nonnegative, tol=_CODING_TOL, polish=False
    )
    codes, squares = result.coef.T, float(result.residual @ result.residual)
    return _Coded(codes, squares, codes.T @ codes, codes.T @ signals)


@kernel
def _update(
    atoms: Array, code_products: Array, signal_products: Array, best: Array, floor: float
) -> None:
    """Set each atom in turn to the unit vector that fits best while the others stay."""
    for j in range(len(atoms)):
        copy(best, signal_products[j])
        for other in range(len(atoms)):
            if other != j and code_products[j, other] != 0:
                add_scaled(best, -code_products[j, other], atoms[other])
        for i in range(best.size):
            best[i] = max(best[i], floor)
        norm = math.sqrt(dot(best, best))
        if norm > 0:
            for i in range(best.size):
                atoms[j, i] = best[i] / norm
