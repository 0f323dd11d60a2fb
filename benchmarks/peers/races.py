"""Short races on the problems that people bring from SPAMS, spgl1, SciPy and scikit-learn."""

from functools import partial
from typing import Any

import numpy as np
import spams
import spgl1
from scipy import fft, optimize, sparse
from scipy.sparse.linalg import LinearOperator
from skimage import data
from sklearn import linear_model

import solvers
from benchmarks.harness import Page, Race, timed
from benchmarks.peers import structured
from benchmarks.peers.standalone import memory_map, without_polishing
from benchmarks.problems import (
    gaussian_atoms,
    lasso_objective,
    random_patches,
    sparse_codes,
    unpolished,
)
from imaging.files.picture import Array
from solvers.estimators import SparseRepresentationClassifier

Generator = np.random.Generator


def run(page: Page) -> None:
    page.say("# Solvers beside the libraries that they replace")
    page.say(
        "Times are in milliseconds, the least of several runs, with every core on both sides. Our"
        " solvers run with `polish=False`. The last column is how far our objective is above the"
        " peer's, as a fraction of it; a negative figure is a better result."
    )
    rows = []
    for build in _RACES + structured.RACES:
        race = build(np.random.default_rng(0), page.pick(1, 0.1))
        for warm_up in (race.ours, race.theirs):
            warm_up()
        (ours, our_time), (theirs, their_time) = (
            timed(call, repeats=page.pick(7, 1)) for call in (race.ours, race.theirs)
        )
        excess = np.max(race.objective(ours) / race.objective(theirs)) - 1
        ratio = page.check(race.problem, their_time / our_time, race.target)
        milliseconds = (round(1000 * seconds) for seconds in (our_time, their_time))
        rows.append([race.problem, race.peer, *milliseconds, ratio, f"{excess:.0e}"])
    page.table(["Problem", "Peer", "Ours", "Theirs", "Times as fast", "Objective"], rows)
    memory_map(page)
    without_polishing(page)


def _mixtures(A: Array, k: int, p: int, rng: Generator) -> Array:
    """Non-negative combinations of k atoms, with noise of 1%."""
    clean = A @ np.abs(sparse_codes(A.shape[1], k, p, rng))
    return np.asfortranarray(clean + 0.01 * clean.std() * rng.normal(size=clean.shape))


def nonnegative_batch(rng: Generator, scale: float) -> Race:
    A, lam = np.abs(gaussian_atoms(64, 256, rng)), 0.1
    B = _mixtures(A, 8, int(1000 * scale), rng)
    return Race(
        f"`homotopy`, non-negative, {B.shape[1]} signals over 64×256",
        "`spams.lasso`",
        lambda: unpolished.homotopy(A, B, lam=lam, nonnegative=True).coef,
        lambda: spams.lasso(B, A, lambda1=lam, pos=True).toarray(),
        partial(lasso_objective, A, B, lam=lam),
    )


def nonnegative_least_squares(rng: Generator, scale: float) -> Race:
    spectra = np.abs(rng.normal(size=(200, 20)).cumsum(axis=0))  # smooth, and so coherent
    B = _mixtures(spectra, 5, int(2000 * scale), rng)
    return Race(
        f"`omp`, non-negative least squares, {B.shape[1]} signals over 200×20",
        "`scipy.optimize.nnls`",
        lambda: unpolished.omp(spectra, B, nonnegative=True).coef,
        lambda: np.transpose([optimize.nnls(spectra, b)[0] for b in B.T]),
        partial(lasso_objective, spectra, B, lam=0),
    )


def missing_entries(rng: Generator, scale: float) -> Race:
    A = gaussian_atoms(64, 256, rng)
    B = _mixtures(A, 6, int(5000 * scale), rng)
    observed = np.asfortranarray(rng.random(B.shape).argsort(axis=0) < 48)
    lam = 0.05  # SPAMS multiplies its own by the fraction that is observed
    return Race(
        f"`homotopy`, a quarter missing, {B.shape[1]} signals over 64×256",
        "`spams.lassoMask`",
        lambda: unpolished.homotopy(A, B, lam=lam, mask=~observed).coef,
        lambda: spams.lassoMask(B, A, observed, lambda1=lam * 64 / 48).toarray(),
        lambda X: np.square((B - A @ X) * observed).sum(axis=0) / 2 + lam * np.abs(X).sum(axis=0),
    )


def basis_pursuit_denoising(rng: Generator, scale: float) -> Race:
    m = 2**13 if scale == 1 else 2**10
    kept = np.sort(rng.choice(m, m // 4, replace=False))
    A = LinearOperator(
        (len(kept), m),
        matvec=lambda x: fft.idct(np.ravel(x), norm="ortho")[kept],
        rmatvec=lambda r: fft.dct(np.bincount(kept, np.ravel(r), m), norm="ortho"),
        dtype=float,
    )
    noise = rng.normal(0, 1e-3, len(kept))
    b, bound = A @ sparse_codes(m, m // 50, 1, rng)[:, 0] + noise, np.linalg.norm(noise)
    return Race(
        f"`fista` with `max_residual`, through a {len(kept)}×{m} partial DCT",
        "`spgl1`",
        lambda: unpolished.fista(A, b, max_residual=bound).coef,
        lambda: spgl1.spg_bpdn(A, b, bound, opt_tol=1e-6)[0],
        lambda x: np.abs(x).sum(),
    )


def sparse_samples(rng: Generator, scale: float) -> Race:
    n_known, labels = int(600 * scale), np.arange(int(800 * scale)) % 8
    rates = rng.gamma(0.3, 0.2, size=(8, 1000)) + 0.03
    counts = rng.poisson(rates[labels] / 2).astype(float)

    def predict(samples: Any) -> Array:
        classifier = SparseRepresentationClassifier().fit(samples[:n_known], labels[:n_known])
        return classifier.predict(samples[n_known:])

    return Race(
        f"The classifier on {len(labels)} sparse samples of 1,000 counts",
        "itself, on dense ones",
        partial(predict, sparse.csr_array(counts)),
        partial(predict, counts),
        lambda predicted: 1 + np.sum(predicted != labels[n_known:]),
        target=0.5,
    )


def _regression(n: int, m: int, rng: Generator) -> tuple[Array, Array, float]:
    """Features of which neighbours have a correlation of 0.3, a target, and ‖Aᵀb‖∞."""
    independent = gaussian_atoms(n, m + 1, rng)
    A = np.asfortranarray(independent[:, :-1] + independent[:, 1:] / 3)
    clean = A @ sparse_codes(m, 30, 1, rng)[:, 0]
    b = clean + clean.std() / 2 * rng.normal(size=n)
    return A, b, np.abs(A.T @ b).max()


def tall_path(rng: Generator, scale: float) -> Race:
    A, b, top = _regression(int(20_000 * scale), 200, rng)
    lams = np.geomspace(top, top / 1000, 100)
    return Race(
        f"`lasso_path`, 100 penalties over {len(b)}×200",
        "scikit-learn's",
        lambda: solvers.lasso_path(A, b, lams, polish=False).coef,
        lambda: linear_model.lasso_path(A, b, alphas=lams / len(b), tol=1e-6)[1],
        partial(lasso_objective, A, b[:, None], lam=lams),
    )


def tall_lasso(rng: Generator, scale: float) -> Race:
    A, b, top = _regression(int(20_000 * scale), 500, rng)
    peer = linear_model.Lasso(top / 100 / len(b), fit_intercept=False, copy_X=False, tol=1e-6)
    return Race(
        f"`mpl`, one LASSO over {len(b)}×500",
        "scikit-learn's `Lasso`",
        lambda: unpolished.mpl(A, b, lam=top / 100).coef,
        lambda: peer.fit(A, b).coef_,
        partial(lasso_objective, A, b, lam=top / 100),
    )


def tiny_calls(rng: Generator, scale: float) -> Race:
    matrices, lam = [gaussian_atoms(30, 20, rng) for _ in range(int(2000 * scale))], 0.05
    pairs = [(A, _mixtures(A, 4, 1, rng)[:, 0]) for A in matrices]
    unchecked = partial(linear_model.lasso_path, tol=1e-6, precompute=False, check_input=False)
    return Race(
        f"`mpl`, {len(pairs)} calls over 30×20",
        "scikit-learn's `lasso_path`, unchecked",
        lambda: [unpolished.mpl(A, b, lam=lam).coef for A, b in pairs],
        lambda: [unchecked(A, b, alphas=[lam / len(b)])[1].ravel() for A, b in pairs],
        lambda codes: sum(lasso_objective(*pairs[i], x, lam) for i, x in enumerate(codes)),
    )


def dictionary_learning(rng: Generator, scale: float) -> Race:
    X, lam = random_patches(data.grass(), int(10_000 * scale), rng), 0.15
    steps = {"batchsize": 256, "iter": int(200 * scale), "verbose": False}

    def objective(atoms: Array) -> float:
        return lasso_objective(atoms, X, solvers.bmpl(atoms, X, lam=lam).coef, lam).mean()

    return Race(
        f"`learn_dictionary`, 128 atoms from {X.shape[1]} patches of 8×8",
        f"`spams.trainDL`, {steps['iter']} mini-batches of 256",
        lambda: solvers.learn_dictionary(X, 128, lam=lam).atoms,
        lambda: spams.trainDL(X, K=128, lambda1=lam, **steps),
        objective,
    )


_RACES = (
    nonnegative_batch,
    nonnegative_least_squares,
    missing_entries,
    basis_pursuit_denoising,
    sparse_samples,
    tall_path,
    tall_lasso,
    tiny_calls,
    dictionary_learning,
)
