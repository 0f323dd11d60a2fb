"""Stacks against bm4d, and against denoising each frame alone."""

from functools import partial

import bm4d
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from skimage.data import camera

from benchmarks.harness import DATA, Page, timed
from benchmarks.problems import with_noise
from denoise import denoise, psnr
from imaging.files.picture import Array

_SIGMA = 20


def run(page: Page) -> None:
    page.say("# Stacks against bm4d")
    page.say(
        f"Unclipped Gaussian noise of σ {_SIGMA} is added, and the result is clipped. Every method"
        " is told σ, except in the column that estimates it. `mri`, `video` and `bands` have 24, 24"
        " and 48 frames of 96×96. The passes were tuned on other volumes and videos, and on"
        " simulated nuclei and spectra. `pan` is a photo that moves three pixels per frame."
        " The phantom is the one drawn below."
    )
    stacks = dict(np.load(DATA / "images/stacks.npz")) | {"pan": pan(), "phantom": phantom()}
    stacks = page.pick(stacks, {"mri": stacks["mri"][:10, :32, :32]})
    quality, speed, fast_gains = [], [], []
    for name, clean in stacks.items():
        noisy, told = with_noise(clean, _SIGMA, 1), partial(denoise, sigma=_SIGMA, stack_axis=0)
        methods = {
            "Each frame alone": partial(told, pages="separate"),
            "Default": told,
            "σ estimated": partial(told, sigma=None),
            "`--fast`": partial(told, fast=True),
            "`--best`": partial(told, best=True),
        }
        runs = {"bm4d": timed(bm4d.bm4d, noisy, _SIGMA)}
        runs |= {key: timed(method, noisy, repeats=3) for key, method in methods.items()}
        scores = {key: psnr(clean, result.clip(0, 255)) for key, (result, _) in runs.items()}
        ratios = {key: runs["bm4d"][1] / runs[key][1] for key in methods}
        page.check(f"{name}: PSNR", scores["Default"], scores["bm4d"])
        page.check(f"{name}: speed", ratios["Default"], 15)
        page.check(f"{name}: speed of --fast", ratios["`--fast`"], 20)
        fast_gains.append(scores["`--fast`"] - scores["Each frame alone"])
        quality.append([name, *(f"{score:.2f}" for score in scores.values())])
        speed.append([name, runs["bm4d"][1], *(f"{ratio:.0f}" for ratio in ratios.values())])
    page.table(["PSNR, dB", *runs], quality)
    lead = page.check("--fast over each frame alone", float(np.mean(fast_gains)), 1, 2)
    page.say(f"On average, `--fast` is {lead} dB ahead of each frame alone.")
    page.table(["Times as fast as bm4d", "bm4d, seconds", *methods], speed)
    page.say("Both sides use every core. Ours is the least of three calls, and bm4d's is one.")
    draw(page, page.pick(phantom(), phantom()[:30, :40, :40]))


def pan() -> Array:
    """A video of scikit-image's cameraman, who moves three pixels across and one down per frame."""
    return np.array([camera()[90 + i :, 150 + 3 * i :][:96, :96] for i in range(24)], float)


def phantom() -> Array:
    """Ellipsoids with a bright rim and a speckled inside, from 0 to 255."""
    rng, shape = np.random.default_rng(0), (48, 96, 96)
    voxels, volume = np.moveaxis(np.indices(shape), 0, -1), np.full(shape, 25.0)
    speckle = gaussian_filter(rng.normal(size=shape), 1.6)
    for centre in [(24, 26, 24), (16, 30, 70), (28, 70, 34), (30, 72, 76)]:
        radius = np.linalg.norm((voxels - centre) / rng.uniform(13, 21, 3), axis=-1)
        inside = rng.uniform(70, 110) + 60 * (speckle > 1.3 * speckle.std())
        volume = np.where(radius < 1, np.where(radius > 0.88, 170, inside), volume)
    return gaussian_filter(volume, 0.7)


def draw(page: Page, clean: Array) -> None:
    noisy = with_noise(clean, 2 * _SIGMA, 1)
    volumes = {
        "Noisy": noisy,
        "Each frame alone": denoise(noisy, stack_axis=0, pages="separate"),
        "Jointly": denoise(noisy, stack_axis=0),
    }
    titled = {f"{name}: {psnr(clean, x.clip(0, 255)):.1f} dB": x for name, x in volumes.items()}
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(2, 4, height_ratios=[2, 1], subplot_kw={"xticks": [], "yticks": []})
    for column, (title, volume) in zip(panels.T, (titled | {"Clean": clean}).items(), strict=True):
        for panel, view in zip(column, (volume[24], volume[:, 28]), strict=True):
            panel.imshow(view, cmap="gray", vmin=0, vmax=200)
        column[0].set_title(title, fontsize=10)
    for panel, label in zip(panels[:, 0], ("From above", "From the side"), strict=True):
        panel.set_ylabel(label)
    figure.savefig(page.folder / "volume.jpg", dpi=100, pil_kwargs={"quality": 88})
    page.say(f"![The phantom at σ {2 * _SIGMA}, denoised with no options](volume.jpg)")
