"""What a measurement of the result gives: fluxes, dyes, time courses and few photons."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter, median_filter

from benchmarks.harness import Page
from denoise import denoise
from imaging.files.picture import Array

Method = Callable[[Array], Array]

_SIDE, _SPACING = 320, 32
_BLUR = 1.5
_FWHMS = 1.2, 1.6, 2.5, 4, 8
_PEAKS = 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 30


def run(page: Page) -> None:
    page.say("# What is kept")
    page.say(
        "Each table plants something in simulated noise, and measures it in the input, after a"
        f" Gaussian blur of σ {_BLUR} pixels, and after `denoise` with no options. 1 is the truth."
    )
    rng = np.random.default_rng(11)
    fluxes(page, rng)
    false_spots(page, rng)
    dyes(page, rng)
    time_courses(page, rng)
    few_photons(page, rng)


def _methods(axes: tuple[int, ...], **layout: int) -> dict[str, Method]:
    blur = partial(gaussian_filter, sigma=_BLUR, axes=axes)
    return {"Input": np.asarray, "Blur": blur, "`denoise`": partial(denoise, **layout)}


def _stars(fwhm: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A grid of stars of height 1, each a little off its place; and their apertures."""
    count = _SIDE // _SPACING
    shifts = rng.uniform(-3, 3, (2, count, count)).repeat(_SPACING, 1).repeat(_SPACING, 2)
    radii = np.hypot(*(np.indices((_SIDE, _SIDE)) % _SPACING - _SPACING / 2 - shifts))
    return np.exp(-((2.355 * radii / fwhm) ** 2) / 2), radii <= fwhm + 0.5


def _specimen(side: int, rng: np.random.Generator) -> Array:
    """Broad hills, from about 0.5 to 1.5."""
    hills = gaussian_filter(rng.normal(size=(side, side)), 12)
    return np.asarray(1 + 0.5 * np.tanh(hills / hills.std()))


def fluxes(page: Page, rng: np.random.Generator) -> None:
    rows, faintest = [], []
    for fwhm in page.pick(_FWHMS, _FWHMS[1:2]):
        stars, apertures = _stars(fwhm, rng)
        kept: dict[str, list[float]] = {}
        for peak in _PEAKS:
            noisy = peak * stars + rng.normal(size=stars.shape)
            for name, method in _methods((0, 1)).items():
                flux = method(noisy)[apertures].sum() / (peak * stars[apertures].sum())
                kept.setdefault(name, []).append(flux)
        rows += [[fwhm, name, *(f"{x:.2f}" for x in each)] for name, each in kept.items()]
        is_short = np.array(kept["`denoise`"]) < 0.9 * np.array(kept["Input"])
        peak = _PEAKS[max(np.flatnonzero(is_short), default=-1) + 1]
        faintest.append([fwhm, peak, f"{peak * np.sqrt(np.sum(stars**2) / 100):.1f}"])
    page.say("## How faint a spot can be")
    page.say(
        "This is the lowest of the peaks below from which on a spot keeps 0.9 of its input flux."
        " Its signal-to-noise ratio is that of the best filter for it: the peak over σ, times 0.75,"
        " times the FWHM. A fainter spot is lowered, and one under about 4 is lost in the noise."
    )
    page.table(["FWHM, pixels", "Peak, in σ", "Signal-to-noise ratio"], faintest)
    page.say("## Flux, by a spot's width and peak")
    page.say("The mean of 100 spots on an even sky, in an aperture of radius FWHM + 0.5.")
    page.table(["FWHM", "", *(f"{peak} σ" for peak in _PEAKS)], rows)


def false_spots(page: Page, rng: np.random.Generator) -> None:
    count, shape = page.pick(20, 2), (512, 512)
    draws: dict[str, Callable[[], Array]] = {
        "Gaussian": lambda: rng.normal(size=shape),
        "Poisson, 10 photons": lambda: rng.poisson(10, shape).astype(float),
        "Poisson, 1 photon": lambda: rng.poisson(1, shape).astype(float),
    }
    rows = []
    for name, draw in draws.items():
        results = [denoise(noise := draw()) / noise.std() for _ in range(count)]
        heights = [
            np.abs(each - median_filter(each[::8, ::8], 3).repeat(8, 0).repeat(8, 1)).max()
            for each in results
        ]
        rows.append([name, int(np.sum(np.greater(heights, 2))), f"{np.median(heights):.2f}"])
    page.say("## Spots in pure noise")
    page.table(
        [
            f"{count} frames of 512×512",
            "Frames with a spot over 2 σ",
            "A frame's highest bump, in σ: median",
        ],
        rows,
    )


def dyes(page: Page, rng: np.random.Generator) -> None:
    body, spots = 50 * _specimen(_SIDE, rng), 15 * _stars(5, rng)[0]
    rows = []
    for count in (2, 3):
        noisy = rng.poisson([body + spots, *[body] * (count - 1)]).astype(float)
        for name, method in _methods((1, 2), channel_axis=0).items():
            own, other = np.tensordot(method(noisy)[:2] - body, spots, 2) / np.sum(spots**2)
            rows.append([count, name, f"{own:.2f}", f"{other:.2f}"])
    page.say("## Leakage between channels")
    page.say(
        "All channels show one specimen at about 50 photons, and the first also has spots of 15,"
        " 5 pixels wide. They are one array, so three of them pass for colours, and are mixed. The"
        " channels of an ImageJ or OME file never are."
    )
    page.table(["Channels", "", "Height in their own channel", "In the next"], rows)


def time_courses(page: Page, rng: np.random.Generator) -> None:
    body, lags = 30 * _specimen(128, rng), np.arange(-2, 6)
    cells = np.hypot(*(np.indices(body.shape) % 32 - 16)) <= 5
    onsets = rng.integers(4, 16, (4, 4)).repeat(32, 0).repeat(32, 1)
    since = np.arange(24)[:, None, None] - onsets
    rows = [["", "Truth", *(f"{(lag >= 0) * np.exp(-lag / 3):.2f}" for lag in lags)]]
    for rise in page.pick((0.1, 0.2, 0.5), (0.2,)):
        clean = body * (1 + rise * cells * (since >= 0) * np.exp(-np.abs(since) / 3))
        noisy = rng.poisson(clean).astype(float)
        for name, method in _methods((0, 1, 2), stack_axis=0).items():
            changes = (method(noisy) - body) / (rise * body[cells].sum())
            rows.append(
                [
                    f"{rise:.0%}",
                    name,
                    *(f"{changes[cells & (since == lag)].sum():.2f}" for lag in lags),
                ]
            )
    page.say("## Time courses")
    page.say(
        "Sixteen cells, 11 pixels wide and at about 30 photons, light up and fade. The columns are"
        " frames from the onset, and the blur is over time too. A rise of 20% has a signal-to-noise"
        " ratio of 10 in its first frame."
    )
    page.table(["Rise", "", *lags], rows)


def few_photons(page: Page, rng: np.random.Generator) -> None:
    rows, specimen = [], _specimen(_SIDE, rng) ** 2
    dim = specimen < np.median(specimen)
    for mean in page.pick((0.03, 0.1, 0.3, 1, 3), (0.1,)):
        blank, counts = (rng.poisson(mean * x).astype(float) for x in (specimen**0, specimen))
        methods = _methods((0, 1)).values()
        contrasts = [f"{method(blank).std() / mean:.2f}" for method in methods]
        rows.append([mean, *contrasts, f"{denoise(counts)[dim].mean() / counts[dim].mean():.2f}"])
    page.say("## Few photons")
    page.say("A blank field's contrast is its standard deviation over its mean, and should be 0.")
    header = ["Photons per pixel", "Contrast: input", "Blur", "`denoise`"]
    page.table([*header, "Light kept in a specimen's dimmer half"], rows)
