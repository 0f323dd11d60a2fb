"""The denoisers against bm3d and SPAMS."""

from typing import Any

import bm3d
import numpy as np
import spams
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.harness import Page, timed
from benchmarks.problems import images, scored, with_noise
from denoise import dct_dictionary, denoise
from denoise.methods.patches import NOISE_GAIN
from imaging.files.picture import Array

_TARGETS = {15: (32.65, 32.65), 25: (30.24, 30.25), 50: (27.02, 27.02)}


def run(page: Page) -> None:
    page.say("# Denoising against bm3d and SPAMS")
    page.say(
        "Unclipped Gaussian noise is added, and the result is clipped. PSNR is the mean in dB;"
        " times are seconds for the whole set, on every core."
    )
    set12 = _sample(page, images("Set12"))
    for method in ("nonlocal", "ksvd"):
        denoise(with_noise(set12[0], 25, 0), method=method)  # compile
    patch_methods(page, set12)
    default_method(page, set12)
    colour(page)
    extremes(page, set12[:4])


def _sample(page: Page, cleans: list[Array]) -> list[Array]:
    """All of them, or for a quick run the corners of two."""
    return page.pick(cleans, [clean[:128, :128] for clean in cleans[:2]])


def fastest(cleans: list[Array], repeats: int, **options: Any) -> float:
    return min(scored(cleans, 25, sigma=25, **options)[1] for _ in range(repeats))


def patch_methods(page: Page, set12: list[Array]) -> None:
    dct, ksvd = (scored(set12, 25, sigma=25, method=method) for method in ("dct", "ksvd"))
    two, one = (fastest(set12, 7, method="dct", n_jobs=n_jobs) for n_jobs in (2, 1))
    peer = sum(_spams_coding(with_noise(clean, 25, seed)) for seed, clean in enumerate(set12))
    page.say("## `dct` and `ksvd`: Set12 at σ 25")
    page.table(
        ["Method", "PSNR", "Time"],
        [
            ["`dct`, the whole call, in float32", page.check("dct", dct[0].mean(), 28.7, 2), two],
            ["`ksvd`", page.check("ksvd", ksvd[0].mean(), dct[0].mean() + 0.4, 2), ksvd[1]],
            ["`spams.omp`, coding the same patches alone, in float64", "", peer],
        ],
    )
    lead = page.check("dct against spams.omp", peer / two, 8)
    page.say(
        f"On two threads each, `dct` is {lead} times as fast as `spams.omp`."
        f" Two threads are {page.check('dct on two', one / two, 1.7, 2)} times as fast as one."
    )


def _spams_coding(noisy: Array) -> float:
    patches = sliding_window_view(noisy, (8, 8)).reshape(-1, 64)
    patches = (patches - patches.mean(axis=1, keepdims=True)).T
    atoms, bound = np.asfortranarray(dct_dictionary().matrix, float), 64 * (NOISE_GAIN * 25) ** 2
    codes, seconds = timed(spams.omp, patches, atoms, eps=bound, numThreads=2, repeats=3)
    if np.square(patches - atoms @ codes).sum(axis=0).max() > 1.001 * bound:
        raise RuntimeError("spams.omp did not meet the bound")
    return seconds


def default_method(page: Page, set12: list[Array]) -> None:
    quality, speed = [], []
    for sigma in page.pick((15, 25, 50), (25,)):
        theirs, peer = scored(set12, sigma, bm3d.bm3d, sigma_psd=sigma)
        default, seconds = scored(set12, sigma, sigma=sigma)
        best, longer = scored(set12, sigma, sigma=sigma, best=True)
        loss = default.mean() - scored(set12, sigma)[0].mean()
        pairs = zip((default, best), _TARGETS[sigma], strict=True)
        ours = [page.check(f"PSNR at {sigma}", x.mean(), target, 2) for x, target in pairs]
        lead = f"{(default - theirs)[::2].mean():+.2f} / {(default - theirs)[1::2].mean():+.2f}"
        blind = page.check(f"loss by estimating {sigma}", loss, 0.1, 2, at_most=True)
        quality.append([sigma, f"{theirs.mean():.2f}", *ours, blind, lead])
        ratios = page.check("default", peer / seconds, 10), page.check("best", peer / longer, 1)
        speed.append([sigma, peer, seconds, longer, *ratios])
    page.say("## The default, `nonlocal`: Set12")
    page.table(["σ", "bm3d", "Default", "`--best`", "Lost by estimating σ", "Lead"], quality)
    page.say(
        "The lead is the default's over bm3d: on the odd-numbered images, on crops of which it was"
        " tuned, and on the others."
    )
    page.table(
        ["σ", "bm3d, time", "Default", "`--best`", "Default, times as fast", "`--best`"], speed
    )
    two, one = (fastest(set12, page.pick(2, 1), n_jobs=n_jobs) for n_jobs in (2, 1))
    gain = page.check("nonlocal on two threads", one / two, 1.7, 2)
    page.say(f"Two threads are {gain} times as fast as one.")


def colour(page: Page) -> None:
    cleans, few = _sample(page, images("CBSD68")), page.pick(2, 1)
    ours, seconds = scored(cleans[:few], 25, sigma=25, channel_axis=-1)
    theirs, peer = scored(cleans[:few], 25, bm3d.bm3d_rgb, sigma_psd=25)
    scores = scored(cleans, 25, sigma=25, channel_axis=-1)[0]
    mean = page.check("CBSD68", scores.mean(), 30.95, 2)
    page.say("## Colour")
    page.say(
        f"CBSD68 at σ 25: {mean} dB on {len(cleans)} images. On the"
        f" first {few}, {ours.mean():.2f} dB against {theirs.mean():.2f} for `bm3d_rgb`, and"
        f" {page.check('colour', peer / seconds, 5)} times as fast."
    )


def extremes(page: Page, cleans: list[Array]) -> None:
    page.say(f"## From faint noise to heavy: the first {len(cleans)} of Set12")
    levels = (2, 5, 10, 35, 75, 100)
    page.table(
        ["σ", *levels],
        [
            [f"`{method}`"]
            + [f"{scored(cleans, s, sigma=s, method=method)[0].mean():.2f}" for s in levels]
            for method in ("dct", "nonlocal")
        ],
    )
