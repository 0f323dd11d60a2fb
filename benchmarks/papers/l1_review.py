"""Yang et al., "A Review of Fast ℓ1-Minimization Algorithms for Robust Face Recognition"."""

import warnings
from collections.abc import Sequence

import numpy as np

import solvers
from benchmarks.harness import Page, beside
from benchmarks.problems import (
    applications_unpolished,
    gaussian_atoms,
    photos,
    sparse_codes,
    unpolished,
)
from facerec import Gallery
from facerec.classify.alignment import Aligner
from facerec.databases.photos import LabelledPhoto
from facerec.evaluation import Damage, light_subset
from facerec.images import cut, frame_at, grey, resized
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
# The paper enrols seven photos per person, whose lights span those of the probes.
_SPANNING = (
    "a+0000e+0000",
    "a-0070e+0000",
    "a+0070e+0000",
    "a-0035e+0015",
    "a+0035e+0015",
    "a+0000e+0045",
    "a+0000e-0035",
)


def run(page: Page) -> None:
    page.say("# Fast ℓ1 minimisation for robust face recognition")
    with warnings.catch_warnings(action="ignore", category=solvers.ConvergenceWarning):
        phase_transition(page)
    if not page.quick:
        with applications_unpolished():
            corruption(page)
    alignment(page)


def phase_transition(page: Page) -> None:
    m, trials, rng = page.pick(200, 60), 20, np.random.default_rng(0)
    rates, curves = page.pick((0.1, 0.3, 0.5, 0.7, 0.9), (0.3,)), {}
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
        errors = unpolished.solve(A, A.matrix @ X, method=name, **options).coef - X
        low, high = (
            (k, high) if np.mean(np.linalg.norm(errors, axis=0) < 0.01) >= 0.95 else (low, k)
        )
    return low


def _probes(count: int, rng: np.random.Generator) -> list[LabelledPhoto]:
    lit = [p for p in photos("yaleb") if light_subset(p.shot) == 3 and p.shot not in _SPANNING]
    return [lit[i] for i in rng.choice(len(lit), count, replace=False)]


def corruption(page: Page) -> None:
    rng, known = np.random.default_rng(0), [p for p in photos("yaleb") if p.shot in _SPANNING]
    images, labels = zip(*(photo[:2] for photo in known), strict=True)
    gallery = Gallery.from_images(images, labels, size=_SIZE, features="pixels")
    others, fractions, rows = _probes(150, rng), (0.5, 0.6, 0.7), []
    small = [resized(grey(photo.pixels), _SIZE) for photo in others]
    probes = [Damage(corrupt=fraction).apply(face, rng) for fraction in fractions for face in small]
    for name, paper in _TABLE_1.items():
        found = gallery.identify(probes, solver=name, occlusion="cab")
        named = np.reshape([match.candidates[0].label for match in found], (len(fractions), -1))
        scores = 100 * np.mean(named == [photo.label for photo in others], axis=1)
        rows.append([f"`{name}`", *map(beside, scores, paper)])
    page.say("## Table 1: corrupted pixels")
    page.table(["Solver", "50%", "60%", "70%"], rows)
    page.say(
        f"The cross-and-bouquet model at 30×40, on {len(others)} probes per point from Extended"
        " Yale B's subset 3. As in the paper, each person has seven photos that span the light. The"
        " figures in brackets are the paper's, on the 249 people of Multi-PIE, which is not public;"
        " **bold** marks one that we fall short of."
    )


def alignment(page: Page) -> None:
    rng, true, levels = np.random.default_rng(0), frame_at(84, 96, 120), np.arange(9)
    probes, covered = _probes(page.pick(60, 3), rng), []
    for probe in probes:
        covered.append(photo := grey(probe.pixels))
        photo[16:176, 24:144] = Damage(block=0.1).apply(photo[16:176, 24:144], rng)

    def aligners(shots: Sequence[str]) -> list[Aligner]:
        known = [photo for photo in photos("yaleb") if photo.shot in shots]
        own = ([p.pixels for p in known if p.label == probe.label] for probe in probes)
        return [Aligner(np.array([cut(grey(x), true, _SIZE) for x in faces])) for faces in own]

    def success(each: list[Aligner], start: Array) -> float:
        corners = [[-0.5, 0.5, 0, 0], [0, 0, -0.6, 0.6], [1, 1, 1, 1]]
        frames = np.array([one.align(x, start) for one, x in zip(each, covered, strict=True)])
        return 100 * np.mean(np.linalg.norm((frames - true) @ corners, axis=1).mean(axis=1) < 3)

    starts = {
        "across, in pixels of 30": [frame_at(84 + 4 * d, 96, 120) for d in levels],
        "down, in pixels of 40": [frame_at(84, 96 + 4 * d, 120) for d in levels],
        "turned, in steps of 5°": [frame_at(84, 96, 120, 5 * d) for d in levels],
    }
    spanning = aligners(_SPANNING)
    curves = {name: (levels, [success(spanning, s) for s in own]) for name, own in starts.items()}
    near = sorted({photo.shot for photo in photos("yaleb") if light_subset(photo.shot) <= 2})
    galleries = {
        "Lights on all sides, as in the paper": spanning,
        "Frontal lights": aligners([shot for shot in near if light_subset(shot) == 1]),
        "Lights in front and to one side": aligners(near[:7]),
    }
    page.say("## Figure 11: alignment")
    page.plot("l1-alignment", curves, xlabel="Starting error", ylabel="Aligned, %")
    page.say(
        f"ℓ1 alignment alone, on {len(probes)} probes from subset 3 with a tenth of the face"
        " covered. Success is an error below 3 pixels on a face 120 wide. The paper perturbs as far"
        " as this plot does; `facerec` gives up on a move of more than 0.3 of the face's width, or"
        " 17°, and relies on its template search to start closer than that. The plot has the"
        " paper's kind of gallery, and the table shows how much that matters."
    )
    page.table(
        ["Seven photos per person", "Aligned, %, from the true frame", "From two pixels across"],
        [
            [name, *(round(success(each, start)) for start in (true, frame_at(92, 96, 120)))]
            for name, each in galleries.items()
        ],
    )
