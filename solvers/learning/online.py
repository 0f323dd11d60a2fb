"""Online dictionary learning (Mairal, Bach, Ponce and Sapiro, 2010, Algorithms 1 and 2).

The codes so far enter the objective only through Σxxᵀ and Σxbᵀ. Each mini-batch adds to those
sums, and one sweep of block coordinate descent then moves the atoms.
"""

import math
from collections.abc import Iterator

import numpy as np

from solvers.core.checks import Array
from solvers.core.dictionary import Dictionary
from solvers.core.parallel.threads import spans, thread_map
from solvers.core.result import Result
from solvers.kernels.jit import kernel
from solvers.kernels.vectors import add_scaled, copy, dot
from solvers.learning.atoms import replace_atoms
from solvers.matching.bmpl import bmpl

# Signals per mini-batch, as in the paper.
_BATCH_SIZE = 512
# Signals per thread. Fewer would keep more cores busy, and spend more of their time in Python.
_PIECE_SIZE = 256
# ρ of the paper's §3.4.1: at step t, the sums so far are scaled by (1 − 1/t)^ρ. The larger it is,
# the sooner codes that were found over early, poor atoms are forgotten.
_FORGETTING = 15
# The duality gap to which signals are coded. A tighter one takes longer and learns the same atoms.
_CODING_TOL = 1e-2
# An atom is unused if its coefficients' sum of squares is below this fraction of the mean.
_MIN_USAGE = 0.01


class OnlineLearner:
    """It updates `atoms`, which are rows, in place."""

    def __init__(
        self, atoms: Array, lam: float, rng: np.random.Generator, n_jobs: int | None
    ) -> None:
        self.atoms, self.lam, self.rng, self.n_jobs = atoms, lam, rng, n_jobs
        self.code_products = np.zeros((len(atoms), len(atoms)))  # Σxxᵀ
        self.signal_products = np.zeros(atoms.shape)  # Σxbᵀ
        self.n_steps = 0

    def batch_size(self, length: int) -> int:
        return _BATCH_SIZE

    def batches(self, block: Array) -> Iterator[Array]:
        order = self.rng.permutation(len(block))
        return (block[order[span]] for span in spans(len(block), _BATCH_SIZE))

    def update(self, batch: Array, may_replace: bool) -> float:
        """Return the signals' total loss."""
        dictionary = Dictionary(self.atoms.T)

        def code(span: slice) -> Result:
            return bmpl(dictionary, batch[span].T, lam=self.lam, tol=_CODING_TOL, polish=False)

        dictionary.gram_if_it_pays(len(batch), self.n_jobs)
        results = thread_map(code, spans(len(batch), _PIECE_SIZE), self.n_jobs)
        codes = np.hstack([result.coef for result in results])
        self.n_steps += 1
        decay = (1 - 1 / self.n_steps) ** _FORGETTING
        self.code_products = decay * self.code_products + codes @ codes.T
        self.signal_products = decay * self.signal_products + codes @ batch
        _update(self.atoms, self.code_products, self.signal_products, np.empty(batch.shape[1]))
        if may_replace:
            self._replace(batch - codes.T @ self.atoms)
        squares = sum(result.residual @ result.residual for result in results)
        return float(squares / 2 + self.lam * np.abs(codes).sum())

    def _replace(self, residuals: Array) -> None:
        usage = self.code_products.diagonal()
        replaced = replace_atoms(self.atoms, usage < _MIN_USAGE * usage.mean(), residuals)
        self.code_products[replaced] = self.code_products[:, replaced] = 0
        self.signal_products[replaced] = 0


@kernel
def _update(atoms: Array, code_products: Array, signal_products: Array, best: Array) -> None:
    """Set each atom in turn to the unit vector that fits best while the others stay."""
    for j in range(len(atoms)):
        copy(best, signal_products[j])
        for other in range(len(atoms)):
            if other != j and code_products[j, other] != 0:
                add_scaled(best, -code_products[j, other], atoms[other])
        norm = math.sqrt(dot(best, best))
        if norm > 0:
            for i in range(best.size):
                atoms[j, i] = best[i] / norm
