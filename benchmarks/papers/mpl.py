"""Tan, Tsang and Wang, "Matching Pursuit LASSO Part II"."""

import warnings

import numpy as np

import solvers
from benchmarks.harness import Page, beside, timed
from benchmarks.problems import Faces, compressed_signal, gaussian_atoms, sparse_codes, unpolished
from imaging.files.picture import Array

# Seconds for FISTA, PGH, and then MPL and SMPL at each of ϱ, 2ϱ and 4ϱ; by signal and λ.
_TABLES_1_2 = {
    ("±1", 5e-3): (6.07, 1.22, 0.11, 0.14, 0.09, 0.08, 0.06, 0.07),
    ("±1", 5e-5): (98.37, 2.78, 0.12, 0.14, 0.09, 0.09, 0.08, 0.08),
    ("Gaussian", 5e-3): (4.46, 0.92, 0.09, 0.14, 0.06, 0.09, 0.06, 0.09),
    ("Gaussian", 5e-5): (92.41, 2.28, 0.12, 0.12, 0.09, 0.09, 0.09, 0.11),
}
# By sparsity: BMPL's speed-up over BOMP, BOMP's error and BMPL's.
_TABLE_4 = {
    400: (7.89, 7.11e-3, 3.88e-3),
    500: (11.99, 7.92e-3, 4.36e-3),
    600: (16.94, 8.94e-3, 4.93e-3),
}
# By database and size: the accuracy of L2-L2, BOMP and BMPL; BMPL's sparsity, and its speed-up.
_TABLES_5_6_7 = {
    ("yaleb", (168, 192)): (98.98, 99.04, 99.11, 167, 140),
    ("yaleb", (84, 96)): (98.59, 98.97, 98.92, 165, 284),
    ("yaleb", (56, 64)): (98.27, 98.61, 98.73, 160, 170),
    ("yaleb", (42, 48)): (98.18, 98.44, 98.49, 155, 176),
    ("yaleb", (34, 38)): (97.83, 97.86, 98.17, 155, 108),
    ("yaleb", (28, 32)): (97.30, 97.99, 97.87, 149, 96),
    ("yaleb", (24, 27)): (97.23, 97.34, 97.61, 143, 62),
    ("ar", (60, 80)): (95.24, 97.42, 97.39, 189, 366),
    ("ar", (45, 60)): (95.04, 97.44, 97.57, 190, 259),
    ("ar", (40, 53)): (95.32, 97.38, 97.15, 188, 214),
    ("ar", (30, 40)): (95.74, 97.38, 97.23, 194, 186),
    ("ar", (20, 27)): (96.92, 96.19, 96.72, 201, 122),
}
# By the fraction enrolled: the accuracy of L2, L2-L2 and BMPL, and BMPL's seconds.
_TABLES_8_9 = {
    0.55: (63.52, 98.14, 98.48, 10.65),
    0.60: (93.50, 98.14, 98.87, 6.11),
    0.65: (93.30, 98.23, 98.87, 5.71),
    0.70: (96.84, 98.27, 99.08, 4.93),
    0.75: (97.64, 98.43, 99.11, 4.23),
    0.80: (98.15, 98.72, 99.25, 2.85),
}
_RIDGE, _PGH_PROBES, _PGH_STEPS = 0.01, 32, 1000


def run(page: Page) -> None:
    page.say("# Matching Pursuit LASSO, Part II")
    page.say(
        "The paper's figure follows ours, in brackets; **bold** marks one that we fall short of."
        " Its times come from another machine, so they are not marked."
    )
    with warnings.catch_warnings(action="ignore", category=solvers.ConvergenceWarning):
        decoding_times(page)
        recovery_curves(page)
        batches(page)
        face_sizes(page)
        if not page.quick:
            face_fractions(page)


def decoding_times(page: Page) -> None:
    rows, steps = [], [(name, rho) for rho in (14, 28, 56) for name in ("mpl", "smpl")]
    for (kind, fraction), paper in list(_TABLES_1_2.items())[: page.pick(4, 1)]:
        A, b = compressed_signal(kind == "±1")
        lam = fraction * np.abs(A.T @ b).max()
        times = [
            timed(f, A, b, lam=lam, tol=1e-2, max_iter=1000)[1]
            for f in (unpolished.fista, unpolished.pgh)
        ]
        for name, rho in steps:
            options = {"method": name, "lam": lam, "atoms_per_step": rho, "min_gain": 1e-5}
            times.append(timed(unpolished.solve, A, b, repeats=3, **options)[1])
        rows.append(
            [kind, fraction, *(f"{t:.2f} ({p})" for t, p in zip(times, paper, strict=True))]
        )
    page.say("## Tables I and II: seconds to decode a 140-sparse signal over 1024×8192")
    page.table(["Signal", "λ", "FISTA", "PGH", *(f"{n.upper()} ϱ={rho}" for n, rho in steps)], rows)
    page.say("MPL and SMPL stop early, as in the paper; the others at a 1% gap or 1,000 steps.")


def recovery_curves(page: Page) -> None:
    rng, trials = np.random.default_rng(0), page.pick(20, 2)
    A = solvers.Dictionary(np.sqrt(1024) * gaussian_atoms(1024, 8192, rng, np.float32))
    sparsities, rates = range(140, 381, page.pick(30, 120)), {}
    stop = {"max_residual": 0.01 * np.sqrt(1024 / 3), "n_nonzero": 700}
    for k in sparsities:
        X = sparse_codes(8192, k, trials, rng)
        B = A.matrix @ X + rng.uniform(-0.01, 0.01, (1024, trials))
        for name in ("omp", "mpl", "smpl"):
            step = {} if name == "omp" else {"atoms_per_step": 14, "min_gain": 0}
            errors = unpolished.solve(A, B, method=name, **stop, **step).coef - X
            rates.setdefault(name, []).append(np.mean(np.sqrt((errors**2).mean(axis=0)) <= 1e-3))
    page.say("## Figure 4: recovery")
    curves = {name: (sparsities, rate) for name, rate in rates.items()}
    page.plot("mpl-recovery", curves, xlabel="Nonzeros", ylabel="Fraction recovered")
    page.say(
        f"{trials} trials per point, where the paper has 100; each solver stops at the noise"
        " level. The paper finds SMPL and OMP the best, with MPL behind them."
    )


def batches(page: Page) -> None:
    rng, signals, rows = np.random.default_rng(0), page.pick(40, 4), []
    n, m = page.pick((4096, 16384), (2048, 4096))
    A = solvers.Dictionary(gaussian_atoms(n, m, rng, np.float32))
    gram_seconds = timed(A._build_gram, None)[1]
    unpolished.omp(A, A.matrix[:, :2], n_nonzero=2)  # compile
    for k, paper in list(_TABLE_4.items())[: page.pick(3, 1)]:
        X = sparse_codes(m, k, signals, rng)
        B = A.matrix @ X + rng.normal(0, 0.05, (n, signals))
        runs = [
            timed(unpolished.omp, A, B, n_nonzero=k),
            timed(unpolished.bmpl, A, B, n_nonzero=k, atoms_per_step=60, min_gain=0, repeats=2),
        ]
        errors = [np.sqrt(np.mean((result.coef - X) ** 2)) for result, _ in runs]
        shown = [
            beside(1e3 * e, 1e3 * p, 1, at_most=True)
            for e, p in zip(errors, paper[1:], strict=True)
        ]
        gain, floor = beside(runs[0][1] / runs[1][1], paper[0]), 1e3 * _least_error(A.matrix, B, X)
        rows.append([k, runs[0][1], runs[1][1], gain, *shown, f"{floor:.1f}"])
    page.say(f"## Table IV: BMPL against batch OMP over {n}×{m}")
    page.table(
        ["Nonzeros", "OMP, s", "BMPL, s", "Speed-up", "OMP, RMSE × 1000", "BMPL", "Floor"], rows
    )
    page.say(
        f"{signals} signals, where the paper has 200, and three of its five sparsities. Atoms have"
        " unit norm, the noise's standard deviation is 0.05 and ϱ is 60. The Gram matrix took"
        f" {gram_seconds:.0f} s. The floor is the error of least squares on the true support,"
        " which no solver is told. The paper's errors lie below it, so its noise must be scaled in"
        " another way than we read it."
    )


def _least_error(A: Array, B: Array, X: Array) -> float:
    squares = 0.0
    for b, x in zip(B.T, X.T, strict=True):
        atoms = A[:, x != 0]
        squares += np.sum((np.linalg.solve(atoms.T @ atoms, atoms.T @ b) - x[x != 0]) ** 2)
    return float(np.sqrt(squares / X.size))


def _bmpl(faces: Faces) -> solvers.Result:
    """With the paper's settings."""
    most = min(600, len(faces.gallery) // 2)
    return unpolished.bmpl(
        faces.gallery, faces.probes, atoms_per_step=10, n_nonzero=most, min_gain=1e-5
    )


def face_sizes(page: Page) -> None:
    rows = []
    for (database, size), paper in list(_TABLES_5_6_7.items())[page.pick(slice(12), slice(6, 7))]:
        faces = Faces.of(database, size)
        A, B = solvers.Dictionary(faces.gallery), faces.probes
        greedy, seconds = timed(_bmpl, faces, repeats=2)
        results = unpolished.ridge(A, B, lam=_RIDGE), unpolished.omp(A, B, n_nonzero=200), greedy
        scores = [beside(faces.accuracy(r.coef), p) for r, p in zip(results, paper, strict=False)]
        some = B[:, :: B.shape[1] // _PGH_PROBES][:, :_PGH_PROBES]
        slow = (
            timed(unpolished.pgh, A, some, lam=5e-4, tol=0.1, max_iter=_PGH_STEPS)[1]
            * B.shape[1]
            / _PGH_PROBES
        )
        atoms = f"{greedy.sparse.nnz // B.shape[1]} ({paper[3]})"
        costs = seconds, round(slow), beside(slow / seconds, paper[4], 0)
        rows.append([database, "{}×{}".format(*size), *scores, atoms, *costs])
    page.say("## Tables V to VII: faces at each size")
    page.table(
        [
            "Database",
            "Size",
            "L2-L2, %",
            "OMP, %",
            "BMPL, %",
            "Atoms",
            "BMPL, s",
            "PGH, s",
            "Speed-up",
        ],
        rows,
    )
    page.say(
        f"One random half is enrolled. PGH runs as matrix products at λ = 5e-4, on {_PGH_PROBES}"
        " probes, and its time is scaled up to all of them. So few take one thread, where BMPL has"
        f" every core; but PGH is also cut off at {_PGH_STEPS} steps, long before it converges."
    )


def face_fractions(page: Page) -> None:
    rows = []
    for fraction, paper in _TABLES_8_9.items():
        faces = Faces.of("yaleb", (42, 48), fraction)
        A, (greedy, seconds) = solvers.Dictionary(faces.gallery), timed(_bmpl, faces, repeats=2)
        results = [*(unpolished.ridge(A, faces.probes, lam=lam) for lam in (0, _RIDGE)), greedy]
        scores = [beside(faces.accuracy(r.coef), p) for r, p in zip(results, paper, strict=False)]
        rows.append([fraction, *scores, f"{seconds:.2f} ({paper[3]})"])
    page.say("## Tables VIII and IX: Extended Yale B at 42×48, with more of it enrolled")
    page.table(["Fraction", "L2, %", "L2-L2, %", "BMPL, %", "BMPL, s"], rows)
    page.say(
        "L2 is least squares with no singular value dropped. It worsens as the number of atoms"
        " nears the 2,016 pixels, where the matrix is worst conditioned."
    )
