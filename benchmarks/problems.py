"""The data and the synthetic problems that several benchmarks use."""

import functools
from contextlib import AbstractContextManager
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import solvers
from benchmarks.harness import DATA, timed
from denoise import denoise, psnr
from facerec.classify.coding import coding_options
from facerec.databases.photos import LabelledPhoto
from facerec.databases.readers import database_photos
from facerec.describe import PIXELS
from facerec.evaluation import Damage, Experiment, random_split
from facerec.images import grey, resized
from facerec.options import Query, Training
from imaging import read_image
from imaging.files.picture import Array

SET12 = {"Cameraman": 0, "House": 1, "Peppers": 2, "Man": 10}

_ENTRY_POINTS = [*solvers.SOLVERS, "solve", "cab"]
# A figure that names an algorithm must be that algorithm's own.
unpolished = SimpleNamespace(
    **{
        name: partial(getattr(solvers, name), polish=False)
        for name in [*solvers.SOLVERS, "solve", "cab"]
    }
)


def applications_unpolished() -> AbstractContextManager[Any]:
    """The same for solvers that `facerec` and `denoise` call, since neither has the option."""
    return mock.patch.multiple(solvers, solve=unpolished.solve, cab=unpolished.cab)


@functools.cache
def photos(database: str) -> list[LabelledPhoto]:
    return list(database_photos(database, DATA / "faces"))


def images(folder: str, pattern: str = "*") -> list[Array]:
    return [read_image(path).pixels for path in sorted((DATA / "images" / folder).glob(pattern))]


def with_noise(clean: Array, sigma: float, seed: int) -> Array:
    return clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)


def scored(cleans: list[Array], level: float, denoiser: Any = denoise, **options: Any) -> Any:
    """Each image's PSNR, and the total time."""
    scores, total = [], 0.0
    for seed, clean in enumerate(cleans):
        result, seconds = timed(denoiser, with_noise(clean, level, seed), **options)
        scores.append(psnr(clean, np.clip(result, 0, 255)))
        total += seconds
    return np.array(scores), total


def evaluated(
    database: str,
    protocol: str,
    *,
    training: Training | None = None,
    query: Query | None = None,
    repeats: int = 1,
    every: int = 1,
    **damage: float,
) -> dict[str, Any]:
    """The record that `facerec evaluate --json` prints, for one in `every` of the probes."""
    experiment = Experiment(
        photos(database), database, protocol, Damage(**damage), repeats, every=every
    )
    return experiment.run(training or Training(), [query or Query()])[0]


class Faces(NamedTuple):
    """Unit faces as columns, in float32."""

    gallery: Array
    probes: Array
    enrolled: Array
    truth: Array

    @classmethod
    def of(
        cls, database: str, size: tuple[int, int], fraction: float = 0.5, seed: int = 0
    ) -> "Faces":
        labels = np.array([photo.label for photo in photos(database)])
        small = np.array([resized(grey(photo.pixels), size) for photo in photos(database)])
        rows = PIXELS.vectors_of(small)
        known, others = random_split(labels, fraction, np.random.default_rng(seed))
        return cls(rows[known].T, rows[others].T, labels[known], labels[others])

    def bmpl(self, dtype: type = np.float32, n_jobs: int | None = None) -> solvers.Result:
        """As `facerec --features pixels` calls it. The Gram matrix is built each time."""
        A, B = self.gallery.astype(dtype, copy=False), self.probes.astype(dtype, copy=False)
        return unpolished.bmpl(A, B, n_jobs=n_jobs, **coding_options("bmpl", PIXELS, A.shape))

    def accuracy(self, codes: Array) -> float:
        """The percentage of probes whose own person's atoms leave the least residual."""
        names, gram = np.unique(self.enrolled), self.gallery.T @ self.gallery
        correlations, gains = self.gallery.T @ self.probes, []
        for own in self.enrolled == names[:, None]:
            gains.append(
                (codes[own] * (2 * correlations[own] - gram[own][:, own] @ codes[own])).sum(0)
            )
        return 100 * float(np.mean(names[np.argmax(gains, axis=0)] == self.truth))


def gaussian_atoms(n: int, m: int, rng: np.random.Generator, dtype: type = np.float64) -> Array:
    """Unit atoms, each contiguous."""
    rows = rng.standard_normal((m, n), dtype)
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return rows.T


def sparse_codes(m: int, k: int, p: int, rng: np.random.Generator) -> Array:
    """p columns, each with k standard normal entries."""
    codes = np.zeros((m, p))
    for column in codes.T:
        column[rng.choice(m, k, replace=False)] = rng.normal(size=k)
    return codes


def random_patches(image: Array, count: int, rng: np.random.Generator) -> Array:
    """8×8 patches as columns, centred and at unit norm."""
    windows = sliding_window_view(image, (8, 8))
    tops, lefts = (rng.integers(size, size=count) for size in windows.shape[:2])
    rows = windows[tops, lefts].reshape(count, -1).astype(float)
    rows -= rows.mean(axis=1, keepdims=True)
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-9)).T


def compressed_signal(signs_only: bool) -> tuple[Array, Array]:
    """A and b of MPL Part II, §IV-B: 1024×8192, 140-sparse, with noise within ±0.01."""
    rng = np.random.default_rng(0)
    A, x = gaussian_atoms(1024, 8192, rng), sparse_codes(8192, 140, 1, rng)[:, 0]
    return A, A @ (np.sign(x) if signs_only else x) + rng.uniform(-0.01, 0.01, 1024)


def lasso_objective(A: Array, b: Array, x: Array, lam: float) -> Any:
    return np.square(b - A @ x).sum(axis=0) / 2 + lam * np.abs(x).sum(axis=0)
