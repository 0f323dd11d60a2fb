"""The denoiser on unknown noise, smooth pictures and holes; and its speed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import bm3d
import cv2
import numpy as np
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.restoration import inpaint_biharmonic

from benchmarks.harness import Page, timed
from benchmarks.problems import images, scored, with_noise
from denoise import denoise, psnr
from imaging import Picture, write_image
from imaging.files.picture import Array
from solvers.runtime import thread_count

_SMOOTH = ("moon", "cell", "clock", "microaneurysms", "brick", "retina", "rocket")


def run(page: Page) -> None:
    page.say("# Real noise, smooth pictures, holes and a photo's time")
    page.say("PSNR is the mean in dB. Times are seconds for a whole set, on every core.")
    side = page.pick(320, 96)
    photos = [photo[:side, :side] for photo in images("CBSD68")[3 :: page.pick(6, 68)]]
    denoise(photos[0], channel_axis=-1)  # compile
    pictures(page)
    kinds(page, photos)
    cameras(page)
    smooth(page)
    holes(page)
    against_opencv(page)
    if not page.quick:
        weak_noise(page)


def _bytes(image: Array) -> Array:
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


def _jpeg(image: Array, quality: int) -> Array:
    content = cv2.imencode(".jpg", _bytes(image)[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
    return np.asarray(cv2.imdecode(content, cv2.IMREAD_COLOR_RGB))


def _damages(rng: np.random.Generator) -> dict[str, Callable[[Array], Array]]:
    def noise(clean: Array, radius: float = 0) -> Array:
        blurred = gaussian_filter(rng.standard_normal(clean.shape), (radius, radius, 0))
        return blurred / blurred.std()

    def hit(image: Array, fraction: float, values: list[int]) -> Array:
        shape = (*image.shape[:2], 1)
        return np.where(rng.random(shape) < fraction, rng.choice(values, shape), image)

    return {
        "White, σ 20": lambda x: x + 20 * noise(x),
        "σ 15, then JPEG at quality 85": lambda x: _jpeg(x + 15 * noise(x), 85),
        "σ 12, then JPEG at quality 70": lambda x: _jpeg(x + 12 * noise(x), 70),
        "σ 10, blurred over 1.5 pixels": lambda x: x + 10 * noise(x, 1.5),
        "σ 30, 5 and 15 by channel": lambda x: x + [30, 5, 15] * noise(x),
        "σ 5 at the left to 25 at the right": lambda x: (
            x + np.linspace(5, 25, x.shape[1])[:, None] * noise(x)
        ),
        "σ 8, and rows offset by σ 5": lambda x: x + 8 * noise(x) + 5 * noise(x[:, :1, :1]),
        "Photons, 40 at white": lambda x: rng.poisson(x * (40 / 255)) * (255 / 40),
        "Salt and pepper in 8%": lambda x: hit(x, 0.08, [0, 255]),
        "σ 8, and 0.1% hot pixels": lambda x: hit(x + 8 * noise(x), 0.001, [255]),
    }


def _mean_psnr(cleans: list[Array], results: list[Array]) -> float:
    return float(np.mean(list(map(psnr, cleans, results))))


def pictures(page: Page) -> None:
    clean, damages = data.astronaut()[20:260, 110:350], _damages(np.random.default_rng(0))
    names = "σ 15, then JPEG at quality 85", "Photons, 40 at white", "Salt and pepper in 8%"
    before = [_bytes(damages[name](clean)) for name in names]
    after = [denoise(image, channel_axis=-1) for image in before]
    mask = cv2.line(np.zeros(clean.shape[:2], np.uint8), (0, 30), (240, 170), 1, 2)
    cv2.putText(mask, "1995", (50, 200), cv2.FONT_HERSHEY_SIMPLEX, 1.6, 1, 2)
    before.append(np.where(mask[..., None], 255, clean))
    after.append(denoise(before[-1], 0, mask=mask, channel_axis=-1))
    sheet = np.vstack([np.hstack(before), np.hstack(after)])
    write_image(page.folder / "repairs.jpg", Picture(sheet))
    page.say(
        "![JPEG noise, photons, salt and pepper, and masked marks; then repaired](repairs.jpg)"
    )


def kinds(page: Page, photos: list[Array]) -> None:
    rows = []
    for name, damage in _damages(np.random.default_rng(7)).items():
        noisy = [_bytes(damage(photo)) for photo in photos]
        sigmas = [np.std(x - photo.astype(float)) for x, photo in zip(noisy, photos, strict=True)]
        told = [denoise(*pair, channel_axis=-1) for pair in zip(noisy, sigmas, strict=True)]
        blind = [[denoise(x, channel_axis=-1, fast=f) for x in noisy] for f in (False, True)]
        rows.append([name, *(f"{_mean_psnr(photos, x):.2f}" for x in (noisy, told, *blind))])
    page.say(f"## Unknown noise: corners of {len(photos)} photos from CBSD68")
    page.table(["Noise", "Input", "Told its σ", "No options", "`--fast`"], rows)
    kept = [min(psnr(photo, denoise(photo, channel_axis=-1)), 60) for photo in photos]
    page.say(
        f"With no noise added, the photos come back at a median of {np.median(kept):.0f} dB"
        f" (counting 60 at most), and the worst at {min(kept):.0f}."
    )


def _fitted_psnr(clean: Array, image: Array) -> float:
    """After the best gain and offset, for references that were normalised separately."""
    gain, offset = np.polyfit(image.ravel().astype(float), clean.ravel(), 1)
    return psnr(clean, np.clip(gain * image + offset, 0, 255))


def cameras(page: Page) -> None:
    sets: dict[str, tuple[str, Any, float]] = {
        "CC15": ("photos", psnr, 38.14),
        "PolyU": ("photos", psnr, 37.48),
        "W2S": ("wide-field micrographs", _fitted_psnr, 32.8),
    }
    rows = []
    for name, (source, measure, target) in sets.items():
        cleans, noisy = (
            images(name, f"*_{end}.*")[: page.pick(None, 1)] for end in ("mean", "real")
        )
        axis = -1 if noisy[0].ndim == 3 else None
        results = [[denoise(x, channel_axis=axis, fast=f) for x in noisy] for f in (False, True)]
        before, default, quick = (
            np.array(list(map(measure, cleans, x))) for x in (noisy, *results)
        )
        score, worst = page.check(name, default.mean(), target, 2), min(default - before)
        rows.append(
            [
                f"{name}: {len(noisy)} {source}",
                f"{before.mean():.2f}",
                score,
                f"{worst:+.1f}",
                f"{quick.mean():.2f}",
            ]
        )
    page.say("## Real noise")
    page.say(
        "Each reference is the mean of many shots. The network was not trained on these images, but"
        " they were looked at while its simulation was designed. W2S is scored after the best gain"
        " and offset."
    )
    page.table(["Images", "Input", "No options", "Smallest gain", "`--fast`"], rows)


def smooth(page: Page) -> None:
    names = _SMOOTH[: page.pick(None, 1)]
    pictures = [getattr(data, name)() for name in names]
    pictures = [np.atleast_3d(x).mean(axis=2)[: page.pick(512, 128), :512] for x in pictures]
    rows, leads = [], []
    for sigma in page.pick((25, 50), (25,)):
        theirs = scored(pictures, sigma, bm3d.bm3d, sigma_psd=sigma)[0]
        leads.append(scored(pictures, sigma, sigma=sigma)[0] - theirs)
        rows.append([sigma, *(f"{lead:+.2f}" for lead in leads[-1])])
    page.say("## Smooth pictures from scikit-image, in grey: the lead over bm3d")
    page.table(["σ", *names], rows)
    page.check("least lead on smooth pictures", float(np.min(leads)), 0)
    page.say(f"The mean lead is {page.check('mean lead', float(np.mean(leads)), 0.3, 2)} dB.")


def holes(page: Page) -> None:
    cleans = [x.astype(float) for x in images("Set12")[: page.pick(12, 1)]]
    masks = [np.random.default_rng(i).random(x.shape) < 0.5 for i, x in enumerate(cleans)]
    fillers: dict[str, Any] = {
        "`inpaint_biharmonic`": inpaint_biharmonic,
        "`mask=`": lambda image, mask: denoise(image, 0, mask=mask),
        "with `fast=True`": lambda image, mask: denoise(image, 0, mask=mask, fast=True),
    }
    rows, scores = [], []
    for name, fill in fillers.items():
        runs = [timed(fill, x * ~mask, mask) for x, mask in zip(cleans, masks, strict=True)]
        scores.append(_mean_psnr(cleans, [result for result, _ in runs]))
        rows.append([name, f"{scores[-1]:.2f}", sum(seconds for _, seconds in runs)])
    page.check("lead over biharmonic inpainting", scores[1] - scores[0], 0.8)
    page.say("## Half of Set12's pixels missing")
    page.table(["Method", "PSNR", "Time"], rows)


def against_opencv(page: Page) -> None:
    side = page.pick(3, 1)
    clean, noisy = (
        np.vstack([np.hstack(crops[i : i + side]) for i in range(0, side**2, side)])
        for crops in (images("PolyU", f"*_{end}.*") for end in ("mean", "real"))
    )

    def opencv(strength: int) -> Array:
        return cv2.fastNlMeansDenoisingColored(noisy[..., ::-1], None, strength, strength)[
            ..., ::-1
        ]

    strength = max((2, 3, 4, 6), key=lambda h: psnr(clean, opencv(h)))
    methods = {
        f"OpenCV's `fastNlMeansDenoisingColored`, at its best h of {strength}": partial(
            opencv, strength
        ),
        "The default": partial(denoise, noisy, channel_axis=-1),
        "`--fast`": partial(denoise, noisy, channel_axis=-1, fast=True),
        "The default, on one thread": partial(denoise, noisy, channel_axis=-1, n_jobs=1),
    }
    rounds = [[timed(method) for method in methods.values()] for _ in range(page.pick(5, 1))]
    scores = [f"{psnr(clean, result):.2f}" for result, _ in rounds[0]]
    times = np.min([[seconds for _, seconds in each] for each in rounds], axis=0)
    limits = zip(methods, times / times[0], (1, 1.2, 0.6, np.inf), strict=True)
    ratios = [
        page.check(f"{name}, over OpenCV's time", *pair, 2, at_most=True) for name, *pair in limits
    ]
    page.say(f"## A colour photo's time: PolyU's crops as one photo of {len(noisy)}×{len(noisy)}")
    page.table(
        ["Method", "PSNR", "Time", "Over OpenCV's"],
        zip(methods, scores, times, ratios, strict=True),
    )
    gain = page.check("a photo on all threads", times[3] / times[1], 1.8, 2)
    page.say(f"All {thread_count(None)} threads are {gain} times as fast as one.")


def weak_noise(page: Page) -> None:
    clean = 200.0 * data.camera()[128:256, 192:320] + 5000
    sigmas, times = (5000, 500, 100, 1), {}
    noisy = [np.clip(with_noise(clean, sigma, 0), 0, 65535).astype(np.uint16) for sigma in sigmas]
    for method in ("nonlocal", "dct"):
        pairs = zip(noisy, sigmas, strict=True)
        times[method] = [timed(denoise, *pair, method=method, repeats=3)[1] for pair in pairs]
    slowdown = max(times["nonlocal"]) / times["nonlocal"][0]
    page.check("time at the slowest noise level, over the usual", slowdown, 10, at_most=True)
    page.say("## Time against the noise level: 128×128 pixels of 16 bits")
    rows = [[f"`{method}`", *seconds] for method, seconds in times.items()]
    page.table(["Method", *(f"σ {sigma:,}" for sigma in sigmas)], rows)
