"""Pictures that show what a denoiser did."""

from typing import TYPE_CHECKING

import numpy as np

from denoise.command.pictures import Measures, NoisyPicture, compared
from denoise.methods.patches import PATCH
from denoise.noise.report import NoiseReport
from denoise.pipeline import Outcome
from imaging.files.formats import format_of_name
from imaging.files.picture import Array, Picture
from imaging.files.writer import encode_figure, encode_image
from solvers import Dictionary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ZOOM_SIDE = 96
# An image with a longer side, in pixels, is subsampled to fit.
_MAX_SHOWN_SIDE = 900


def drawn(flag: str, name: str, noisy: NoisyPicture, outcome: Outcome, measures: Measures) -> bytes:
    """The content of the file that `--compare`, `--noise-map` or `--atoms` asks for."""
    if flag == "atoms":
        kind = format_of_name(name)
        return encode_image(Picture(_atom_sheet(outcome.dictionary)), kind.name if kind else "PNG")
    if flag == "noise-map":
        return encode_figure(_noise_map(measures.noise), name)
    figure = _comparison(*compared(noisy, outcome), noisy.white, measures, noisy.options.method)
    return encode_figure(figure, name)


def _comparison(
    noisy: Array, result: Array, white: float, measures: Measures, method: str
) -> "Figure":
    """The input, the result and their difference, above a detailed crop of each."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    shown = 3 if noisy.shape[2] > 2 else 1  # of any further bands, none
    noisy, result, (height, width) = noisy[..., :shown], result[..., :shown], noisy.shape[:2]
    stride = -(-max(height, width) // _MAX_SHOWN_SIDE)
    top, left = _busiest_corner(result)
    aspect = np.clip(height / width, 0.3, 1.6)
    figure = Figure(figsize=(10, 3.3 * aspect + 3.8), layout="constrained")
    scores = measures.scores or ()
    titles = [
        _titled("Noisy", scores[2:]),
        _titled(f"Denoised ({method})", scores[:2]),
        f"Removed (σ {measures.sigma:.3g})",
    ]
    panels = figure.subplots(2, 3, height_ratios=[aspect, 1])
    views = np.s_[::stride, ::stride], np.s_[top : top + _ZOOM_SIDE, left : left + _ZOOM_SIDE]
    for row, view in zip(panels, views, strict=True):
        before, after = noisy[view] / white, result[view] / white
        removed = 0.5 + (before - after) / (6 * (before - after).std() + 1e-9)
        for panel, image in zip(row, (before, after, removed), strict=True):
            panel.imshow(np.clip(image.astype(float), 0, 1), cmap="gray", vmin=0, vmax=1)
            panel.set_axis_off()
    for panel, title in zip(panels[0], titles, strict=True):
        side = _ZOOM_SIDE / stride
        panel.add_patch(Rectangle((left / stride, top / stride), side, side, fill=False, ec="gold"))
        panel.set_title(title, fontsize=10)
    return figure


def _noise_map(noise: NoiseReport) -> "Figure":
    """The standard deviation at each pixel, with a colour bar."""
    from matplotlib.figure import Figure

    sigmas = noise.sigma_map
    height, width = sigmas.shape
    stride = -(-max(height, width) // _MAX_SHOWN_SIDE)
    figure = Figure(
        figsize=(8, 6.6 * np.clip(height / width, 0.3, 1.6) + 0.7), layout="constrained"
    )
    panel = figure.subplots()
    shown = panel.imshow(
        sigmas[::stride, ::stride], vmin=0, vmax=sigmas.max() or 1, extent=(0, width, height, 0)
    )
    figure.colorbar(shown, label="Standard deviation of the noise")
    panel.set_title(f"Noise: {noise}", fontsize=10, wrap=True)
    return figure


def _atom_sheet(dictionary: Dictionary) -> Array:
    """The 256 atoms in a 16×16 grid, each at full contrast and four times its size."""
    atoms = dictionary.matrix.T.reshape(16, 16, PATCH, PATCH)
    grey = 127.5 + 127.5 * atoms / np.abs(atoms).max(axis=(2, 3), keepdims=True)
    framed = np.pad(grey, [(0, 0), (0, 0), (0, 1), (0, 1)]).swapaxes(1, 2)
    sheet = np.pad(framed.reshape(16 * (PATCH + 1), -1), (1, 0))
    return sheet.repeat(4, axis=0).repeat(4, axis=1).astype(np.uint8)


def _titled(name: str, scores: tuple[float, ...]) -> str:
    return "{}: {:.2f} dB, SSIM {:.3f}".format(name, *scores) if scores else name


def _busiest_corner(image: Array) -> tuple[int, int]:
    def detail(corner: tuple[int, int]) -> float:
        crop = image[corner[0] :, corner[1] :][:_ZOOM_SIDE, :_ZOOM_SIDE].astype(float)
        return float(np.abs(np.diff(crop, axis=0)).sum())

    tops, lefts = (
        np.linspace(0, max(side - _ZOOM_SIDE, 0), 9, dtype=int) for side in image.shape[:2]
    )
    return max(((int(top), int(left)) for top in tops for left in lefts), key=detail)
