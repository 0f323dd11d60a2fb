"""What needs no peer: dictionary learning on a large file, and each algorithm unpolished."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from skimage import data

import solvers
from benchmarks.harness import Page
from benchmarks.problems import gaussian_atoms, random_patches, sparse_codes, unpolished
from imaging.files.picture import Array

# It prints the seconds that one pass takes, and its own peak resident memory in kB.
_ONE_PASS = """
import re, sys, time, numpy as np, solvers
X = np.load(sys.argv[1], mmap_mode="r")
solvers.learn_dictionary(X[:, :1000], 256, n_passes=1, {0})
start = time.perf_counter()
solvers.learn_dictionary(X, 256, n_passes=1, {0})
print(time.perf_counter() - start)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
_LASSO = "mpl", "homotopy", "fista", "sparsa", "gpsr", "pgh", "l1ls"
_PURSUIT = "dalm", "palm", "pdipa"


def memory_map(page: Page) -> None:
    rng, largest, rows = np.random.default_rng(0), page.pick(10**6, 10**4), []
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{count}.npy") for count in (largest // 10, largest)]
        for file in files:
            np.save(file, np.ascontiguousarray(random_patches(data.grass(), int(file.stem), rng)))
        for option in ("lam=0.15", "n_nonzero=8"):
            (short, _), (long, peak) = (_one_pass(option, file) for file in files)
            growth = page.check(f"{option}, ten times the patches", long / short, 12, at_most=True)
            megabytes = page.check(f"{option}, MB", peak / 1000, 500, 0, at_most=True)
            rows.append([f"`{option}`", short, long, growth, megabytes])
    page.say("## Learning from a memory map")
    page.say("One pass of `learn_dictionary` for 256 atoms, over 8×8 patches in float64.")
    counts = (f"Seconds for {count:,}" for count in (largest // 10, largest))
    page.table(["Method", *counts, "Ratio", "Peak MB of the process"], rows)


def _one_pass(option: str, file: Path) -> list[float]:
    output = subprocess.check_output([sys.executable, "-c", _ONE_PASS.format(option), file])
    return [float(word) for word in output.split()]


def without_polishing(page: Page) -> None:
    rng, p = np.random.default_rng(0), page.pick(20, 2)
    plain = gaussian_atoms(40, 100, rng)
    positions = np.subtract.outer(np.linspace(0, 1, 40), np.linspace(0, 1, 100))
    kinds = {
        "Gaussian": plain,
        "Gaussian, norms of 0.01 to 100": plain * np.geomspace(0.01, 100, 100),
        "Cosines of 0.99": plain + 10 * gaussian_atoms(40, 1, rng),
        "Rank 5, plus 1%": plain[:, :5] @ gaussian_atoms(5, 100, rng) + 0.01 * plain,
        "Overlapping peaks": np.exp(-((positions / 0.05) ** 2)),
    }
    rows = []
    for kind, A in list(kinds.items())[: page.pick(5, 1)]:
        B = (A / np.linalg.norm(A, axis=0)) @ sparse_codes(100, 6, p, rng)
        B += 0.01 * B.std() * rng.normal(size=B.shape)
        for fraction in (1e-2, 1e-4):
            lam = fraction * np.median(np.abs(A.T @ B).max(axis=0))
            rows.append([kind, fraction, *(_converged(name, A, B, lam=lam) for name in _LASSO)])
        rows[-1] += [_converged(name, A, B) for name in _PURSUIT]
        rows[-2] += [""] * len(_PURSUIT)
    page.say("## Each algorithm without polishing")
    page.say(
        f"Of {p} signals over 40×100 atoms, those that converge with `polish=False` and the default"
        " `tol` and steps. λ is a fraction of ‖Aᵀb‖∞. The last three solve basis pursuit."
    )
    page.table(["Atoms", "λ", *(f"`{name}`" for name in _LASSO + _PURSUIT)], rows)


def _converged(name: str, A: Array, B: Array, **options: float) -> int:
    with warnings.catch_warnings(action="ignore", category=solvers.ConvergenceWarning):
        return int(unpolished.solve(A, B, method=name, **options).converged.sum())
