"""Yang et al., "A Review of Fast ℓ1-Minimization Algorithms for Robust Face Recognition"."""

import warnings

import numpy as np

import solvers
from benchmarks.harness import Page, beside
from benchmarks.problems import gaussian_atoms, photos, sparse_codes
from facerec import Gallery
from facerec.alignment import Aligner
from facerec.evaluation.damage import Damage
from facerec.evaluation.protocols import split
from facerec.frames import cut, frame_at, grey, resized
from imaging.files.picture import Array

# Table 1: accuracy on Multi-PIE with 50, 60 and 70% of the pixels corrupted.
_TABLE_1 = {
    "pdipa": (99.8, 98.6, 84.1),
    "l1ls": (99.5, 96.6, 76.3),
    "homotopy": (99.8, 98.7, 84.6),
    "sparsa": (97.6, 90.5, 63.3),
    "fista": (96.2, 86.8, 58.7),
    "dalm": (99.5, 96.2, 78.8),
}
_SIZE = 30, 40


def run(page: Page) -> None:
    page.say("# Fast ℓ1 minimisation for robust face recognition")
    with warnings.catch_warnings(action="ignore", category=solvers.ConvergenceWarning):
        phase_transition(page)
    corruption(page)
    alignment(page)


def phase_transition(page: Page) -> None:
    m, trials, rng = page.pick(200, 60), 20, np.random.default_rng(0)
    rates, curves = page.pick((0.1, 0.3, 0.5, 0.7, 0.9), (0.3, 0.7)), {}
    for name in _TABLE_1:
        limits = [_most_recovered(name, round(rate * m), m, trials, rng) / m for rate in rates]
        curves[name] = rates, limits
    page.say("## Figure 2: the ρ–δ plot")
    page.plot("l1-phases", curves, xlabel="δ = measurements / atoms", ylabel="ρ = nonzeros / atoms")
    page.say(
        f"The densest signal that is recovered 95% of the time, to 1%: {m} atoms and {trials}"
        " trials, where the paper has 1,000 and 100. In the paper PDIPA leads and the first-order"
        " methods trail. Here PDIPA and DALM solve basis pursuit, and the others the LASSO at λ ="
        " 1e-4, each to a small duality gap."
    )


def _most_recovered(name: str, n: int, m: int, trials: int, rng: np.random.Generator) -> int:
    A, low, high = solvers.Dictionary(gaussian_atoms(n, m, rng)), 0, n
    options = {"tol": 1e-4, "max_iter": 5000}
    if solvers.SOLVERS[name].family == "lasso":
        options["lam"] = 1e-4
    while high - low > max(1, m // 100):
        X = sparse_codes(m, k := (low + high) // 2, trials, rng)
        X /= np.linalg.norm(X, axis=0)
        errors = solvers.solve(A, A.matrix @ X, method=name, **options).coef - X
        low, high = (
            (k, high) if np.mean(np.linalg.norm(errors, axis=0) < 0.01) >= 0.95 else (low, k)
        )
    return low


def corruption(page: Page) -> None:
    faces, rng = photos("yaleb"), np.random.default_rng(0)
    known, others = split(faces, "subsets", "yaleb", rng)
    gallery = Gallery.from_images(
        [faces[i].pixels for i in known],
        [faces[i].label for i in known],
        size=_SIZE,
        features="pixels",
    )
    others = rng.choice(others, page.pick(16, 2), replace=False)
    small = [resized(grey(faces[i].pixels), _SIZE) for i in others]
    shares = page.pick((0.5, 0.6, 0.7, 0.8), (0.5, 0.6, 0.7))
    probes = [Damage(corrupt=share).spoil(face, rng) for share in shares for face in small]
    rows, curves = [], {}
    for name, paper in _TABLE_1.items():
        found = gallery.identify(probes, solver=name, occlusion="cab")
        named = np.reshape([match.candidates[0].label for match in found], (len(shares), -1))
        scores = 100 * np.mean(named == [faces[i].label for i in others], axis=1)
        curves[name], tabled = (shares, scores), scores[np.isin(shares, (0.5, 0.6, 0.7))]
        rows.append([f"`{name}`", *map(beside, tabled, paper)])
    page.say("## Table 1: corrupted pixels")
    page.table(["Solver", "50%", "60%", "70%"], rows)
    page.plot("l1-corruption", curves, xlabel="Share of pixels corrupted", ylabel="Accuracy, %")
    page.say(
        f"The cross-and-bouquet model at 30×40, on {len(others)} probes a point from Extended Yale"
        " B's subset 3. The figures in brackets are the paper's, on Multi-PIE, which is not public"
        " and is lit differently; **bold** marks one that we fall short of."
    )


def alignment(page: Page) -> None:
    faces, rng = photos("yaleb"), np.random.default_rng(0)
    known, others = split(faces, "subsets", "yaleb", rng)
    true, levels = frame_at(84, 96, 120), np.arange(9)
    trials = []
    for i in rng.choice(others, page.pick(60, 6), replace=False):
        own = [
            cut(grey(faces[j].pixels), true, _SIZE)
            for j in known
            if faces[j].label == faces[i].label
        ]
        photo = grey(faces[i].pixels)
        photo[16:176, 24:144] = Damage(block=0.1).spoil(photo[16:176, 24:144], rng)
        trials.append((Aligner(np.array(own[:7])), photo))

    def success(start: Array) -> float:
        corners = [[-0.5, 0.5, 0, 0], [0, 0, -0.6, 0.6], [1, 1, 1, 1]]
        errors = [(aligner.align(photo, start) - true) @ corners for aligner, photo in trials]
        return 100 * np.mean(np.linalg.norm(errors, axis=1).mean(axis=1) < 3)

    curves = {
        "across, in pixels of 30": (
            levels,
            [success(frame_at(84 + 4 * d, 96, 120)) for d in levels],
        ),
        "down, in pixels of 40": (levels, [success(frame_at(84, 96 + 4 * d, 120)) for d in levels]),
        "turned, in steps of 5°": (levels, [success(frame_at(84, 96, 120, 5 * d)) for d in levels]),
    }
    page.say("## Figure 11: alignment")
    page.plot("l1-alignment", curves, xlabel="Starting error", ylabel="Aligned, %")
    page.say(
        f"ℓ1 alignment alone, on {len(trials)} probes with a tenth of the face covered. Success is"
        " an error below 3 pixels on a face 120 wide. The paper perturbs as far as this plot does;"
        " `facerec` gives up on a move of more than 0.3 of the face's width, or 17°, and relies on"
        " its template search to start closer than that. **A shortfall:** many probes miss that"
        " precision even from the true frame. They are lit from the side and the gallery from the"
        " front, where the paper's gallery spans the light."
    )
