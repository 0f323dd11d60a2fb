"""Mosaics against developing first, moving frames against each alone, and diffusion MRI."""

import math
from functools import partial

import cv2
import numpy as np
import rawpy
from dipy.denoise.localpca import mppca
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from skimage import data

from benchmarks.harness import DATA, Page, timed
from benchmarks.peers.stacks import phantom
from benchmarks.problems import with_noise
from denoise import denoise, psnr
from imaging import read_image
from imaging.files.picture import Array

_PATTERNS = {"Bayer": "RGGB", "X-Trans": "GBGGRGRGRBGBGBGGRGGRGGBGBGBRGRGRGGBG"}
_WHITE_BALANCE = np.array([2.1, 1, 1.5])


def run(page: Page) -> None:
    page.say("# RAW mosaics, motion and diffusion MRI")
    mosaics(page)
    motion(page)
    diffusion(page)


def draw(page: Page, name: str, text: str, panels: dict[str, Array], top: float = 255) -> None:
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    axes = figure.subplots(1, len(panels), subplot_kw={"xticks": [], "yticks": []})
    for panel, (title, image) in zip(axes, panels.items(), strict=True):
        panel.imshow(np.clip(image / top, 0, 1), cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=10)
    figure.savefig(page.folder / f"{name}.jpg", dpi=100, pil_kwargs={"quality": 90})
    page.say(f"![{text}]({name}.jpg)")


def colours_in(cfa: str, shape: tuple[int, ...]) -> Array:
    side = math.isqrt(len(cfa))
    return np.reshape(list(map("RGB".index, cfa)), (side, side))[*np.indices(shape[:2]) % side]


def develop(mosaic: Array, cfa: str) -> Array:
    """Interpolate green, and the others as differences from it; then balance and gamma."""
    colours = colours_in(cfa, mosaic.shape)

    def filled(values: Array, colour: int, width: float) -> Array:
        known = colours == colour
        near = gaussian_filter(values * known, width) / gaussian_filter(1.0 * known, width)
        return np.where(known, values, near)

    green = filled(mosaic, 1, 0.6)
    rgb = np.dstack([green + filled(mosaic - green, colour, 1) for colour in range(3)])
    return 255 * np.clip(rgb * _WHITE_BALANCE, 0, 1) ** (1 / 2.2)


def shoot(photo: Array, cfa: str, photons: float) -> dict[str, Array]:
    light = gaussian_filter((photo / 255) ** 2.2, (0.6, 0.6, 0)) / _WHITE_BALANCE
    clean, rng = (
        np.choose(colours_in(cfa, photo.shape), light.transpose(2, 0, 1)),
        np.random.default_rng(3),
    )
    noisy = rng.normal(rng.poisson(photons * clean), 2) / photons
    return {
        "Noisy": (developed := develop(noisy, cfa)),
        "Developed first": denoise(np.uint16(257 * developed), channel_axis=-1) / 257,
        "As a mosaic": develop(denoise(noisy, cfa=cfa), cfa),
        "Clean": develop(clean, cfa),
    }


def mosaics(page: Page) -> None:
    page.say("## Colour mosaics")
    paths = sorted((DATA / "images/CBSD68").iterdir())[2 :: page.pick(8, 99)]
    page.say(
        f"{len(paths)} photos of CBSD68, none of which it was tuned on, are blurred as by a lens,"
        " sampled by a colour filter, and given photon noise and a read noise of 2 photons. No"
        " option is given but the pattern. The scores are of the developed pictures."
    )
    rows, names = [], ["Noisy", "Developed first", "As a mosaic"]
    for name, cfa in _PATTERNS.items():
        for photons in page.pick((40, 200, 2000), (200,)):
            shots = [shoot(read_image(path).pixels, cfa, photons) for path in paths]
            means = [
                np.mean([psnr(x["Clean"], x[key], data_range=255) for x in shots]) for key in names
            ]
            lead = page.check(f"{name}, {photons} photons", means[2] - means[1], 1, 2)
            rows.append([name, photons, *(f"{mean:.2f}" for mean in means), lead])
    page.table(["PSNR, dB", "Photons at white", *names, "Lead"], rows)
    with rawpy.imread(str(DATA / "raw/PowerShotS40_CRW_0119.CRW")) as raw:
        mosaic, photo = raw.raw_image_visible.copy(), raw.postprocess(use_camera_wb=True)
    calls = partial(denoise, mosaic, cfa="RGGB"), partial(denoise, photo, channel_axis=-1, sigma=3)
    ours, late = (timed(call, repeats=page.pick(2, 1))[1] for call in calls)
    ratio = page.check("a mosaic's time", ours / late, 1, 2, at_most=True)
    page.say(
        f"A real mosaic of 4 megapixels takes {ours:.1f} s, which is {ratio} of the time of the"
        " developed photo, although that is told its noise."
    )
    panels = shoot(data.astronaut()[40:200, 140:300], "RGGB", 40)
    draw(page, "mosaic", "A Bayer mosaic at 40 photons", panels)


def clips() -> dict[str, Array]:
    scene, rng = data.chelsea()[..., 1], np.random.default_rng(5)
    shakes = [cv2.getRotationMatrix2D((225, 150), rng.normal(0, 0.7), 1) for _ in range(12)]
    shakes = [np.c_[move[:, :2], move[:, 2] + rng.normal(0, 8, 2)] for move in shakes]
    burst = [cv2.warpAffine(scene, move, (451, 300), flags=cv2.INTER_LANCZOS4) for move in shakes]
    street = np.load(DATA / "images/street.npz")
    return {
        "A pan of 12 pixels per frame": np.array(
            [scene[50:242, 12 * t :][:, :256] for t in range(12)]
        ),
        "A hand-held burst": np.array(burst)[:, 50:242, 90:346],
        "A street, slow": street["slow"],
        "A street, busy": street["busy"],
    }


def motion(page: Page) -> None:
    page.say("## Motion")
    page.say(
        "Each clip has 12 frames of 256×192, under a known noise of σ 20. The street clips were"
        " among those that the flow was tuned on; the other two were not. The time is over that of"
        " a still clip of the same size."
    )
    rows, told = [], partial(denoise, sigma=20, stack_axis=0)
    for name, clean in list(clips().items())[: page.pick(4, 1)]:
        noisy, still = with_noise(clean, 20, 1), with_noise(clean[[6] * 12], 20, 1)
        (result, seconds), alone = timed(told, noisy, repeats=2), told(noisy, pages="separate")
        scores = [
            psnr(clean[part], each[part].clip(0, 255))
            for part in (6, ...)
            for each in (alone, result)
        ]
        ratio = page.check(name, seconds / timed(told, still, repeats=2)[1], 1.5, 2, at_most=True)
        rows.append([name, *(f"{score:.2f}" for score in scores), ratio])
        if "burst" in name:
            panels = {"Noisy": noisy, "Alone": alone, "With the burst": result, "Clean": clean}
            draw(
                page,
                "burst",
                "One frame of the burst",
                {k: x[6, 20:170, 50:200] for k, x in panels.items()},
            )
    columns = [
        f"{part}, {how}" for part in ("Middle frame", "All") for how in ("alone", "together")
    ]
    page.table(["PSNR, dB", *columns, "Time"], rows)


def diffusion_series(snr: float) -> tuple[Array, Array, float, Array]:
    """The phantom's rims become fibres that bend slowly. One volume of 31 is unweighted."""
    rng, tissue = np.random.default_rng(7), np.moveaxis(phantom()[16:32], 0, 2)[..., None]
    fibres = gaussian_filter(rng.normal(size=(*tissue.shape[:3], 3)), (4, 4, 3, 0))
    gradients = rng.normal(size=(30, 3))
    fibres, gradients = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (fibres, gradients))
    gradients, share = np.r_[[[0, 0, 0]], gradients], np.clip((tissue - 90) / 50, 0, 1)
    exponents = (0.9 - 0.55 * share) * gradients.any(axis=1) + 1.3 * share * (
        fibres @ gradients.T
    ) ** 2
    clean, sigma = (400 + tissue) * np.exp(-exponents), 500 / snr
    noisy = np.hypot(rng.normal(clean, sigma), rng.normal(0, sigma, clean.shape))
    return clean, np.float32(noisy), sigma, gradients


def anisotropy(series: Array, gradients: Array) -> Array:
    """Fractional anisotropy, of tensors that are fitted to the logarithms."""
    products = (gradients[:, :, None] * gradients[:, None]).reshape(-1, 9)
    fits = np.log(series.clip(1)) @ np.linalg.pinv(np.c_[-products, np.ones(len(products))]).T
    values = np.linalg.eigvalsh(fits[..., :9].reshape(*fits.shape[:3], 3, 3)).clip(1e-6)
    return np.sqrt(1.5 * values.var(axis=3) / np.mean(values**2, axis=3))


def diffusion(page: Page) -> None:
    page.say("## Diffusion MRI")
    page.say(
        "A simulated series of 31 magnitude volumes of 96×96×16, which it was not tuned on. Neither"
        " method is told the noise. The bias is in fractional anisotropy, where that is over 0.5."
    )
    rows = []
    for snr in page.pick((6, 25, 12), (12,)):
        clean, noisy, sigma, gradients = diffusion_series(snr)
        ours = partial(denoise, stack_axis=2, channel_axis=3, rician=True)
        runs = {"DIPY's MP-PCA": timed(mppca, noisy), "`--rician`": timed(ours, noisy, repeats=2)}
        true, maps = anisotropy(clean, gradients), {}
        for name, (result, seconds) in ({"Noisy": (noisy, "")} | runs).items():
            maps[name.strip("`")] = found = anisotropy(result, gradients)
            error = np.sqrt(np.mean((result - clean) ** 2)) / sigma
            rows.append(
                [snr, name, f"{error:.2f}", f"{np.mean((found - true)[true > 0.5]):+.3f}", seconds]
            )
        page.check(f"SNR {snr}: speed", rows[-2][-1] / rows[-1][-1], 1)
    page.table(["SNR", "Method", "Error, in σ", "Bias", "Seconds"], rows)
    panels = {name: each[..., 8] for name, each in (maps | {"Clean": true}).items()}
    draw(page, "anisotropy", "Fractional anisotropy at an SNR of 12", panels, 1)
