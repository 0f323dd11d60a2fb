"""The passes of the nonlocal method over the related pages of a stack.

Two kinds alternate. Groups of 3-D patches follow whatever moves or changes from page to page, and
principal components gather whatever does not from all the pages at once. A row with no
`pages` is of the second kind.

The rows were found by a random search, for PSNR less a charge for time, on nine stacks at σ 8, 20
and 45: three MRI volumes, two films, and simulated nuclei and spectra. The benchmark uses others.
"""

from typing import Any

import numpy as np

from denoise.methods.motion import motion_of
from denoise.methods.schedules import GUIDE_BLUR, MIN_WINDOW, Row, refine, stage_of
from imaging.files.picture import Array

_FULL_SIZE = {
    "fast": [
        Row(7, 16, 6, 16, 1.2, 5, 1.0, pages=(4, 4, 5)),
        Row(5, 32, 5, 16, 0.66, 0, 0.2, 0.013),
    ],
    "default": [
        Row(5, 48, 5, 16, 0.85, 5, 1.0, pages=(4, 4, 5)),
        Row(4, 16, 4, 32, 0.2, 3, 0.27, 0.18),
        Row(5, 48, 4, 16, 0.22, 3, 0.4, pages=(2, 2, 9)),
        Row(3, 48, 3, 16, 0.44, 0, 0.16, pages=(8, 4, 7)),
    ],
    "best": [
        Row(8, 32, 5, 16, 0.82, 5, 1.0, pages=(2, 2, 9)),
        Row(4, 48, 4, 16, 0.33, 3, 0.4, pages=(4, 4, 7)),
        Row(4, 32, 4, 16, 0.24, 0, 0.24, 0.0019),
        Row(3, 48, 3, 16, 0.24, 0, 0.2, pages=(4, 3, 7)),
    ],
}
_HALVED = {
    "fast": [
        Row(7, 16, 6, 16, 1.0, 6, 1.0, pages=(2, 2, 5)),
        Row(5, 32, 5, 32, 0.53, 0, 0.17, 0.013),
    ],
    "default": [
        Row(6, 64, 6, 16, 0.85, 5, 1.0, pages=(4, 4, 7)),
        Row(3, 32, 3, 32, 0.28, 3, 0.4, 0.2),
        Row(3, 64, 3, 16, 0.41, 0, 0.15, pages=(6, 4, 9)),
    ],
    "best": [
        Row(6, 64, 6, 16, 0.77, 5, 1.0, pages=(4, 4, 7)),
        Row(4, 32, 4, 32, 0.31, 3, 0.4, 0.25),
        Row(4, 64, 4, 16, 0.41, 0, 0.15, pages=(4, 4, 9)),
    ],
}
# Moving frames have no components in common, so those rows get 3-D patches, with these fields.
_IF_MOVING: dict[str, Any] = {"members": 32, "window": 16, "flat": 0.0, "pages": (4, 4, 7)}
# Pages with a shorter side have no room to search for the largest patches.
MIN_SIDE = MIN_WINDOW - 1 + max(np.max(row.patches) for rows in _FULL_SIZE.values() for row in rows)

# Pages are scaled to equal noise, but for this factor. Estimates of one level differ by about this
# much, and scaling by them would only stop the pages from matching.
_LEVEL_TOLERANCE = 1.15
# A page with almost no noise is not magnified by more than this.
_MAX_GAIN = 1000
# A page's level is this quantile of its pixels', so that a masked background does not lower it.
_LEVEL_QUANTILE = 0.9


def denoise_stack(
    planes: Array, variances: Array, effort: str, halved: bool, n_jobs: int | None
) -> Array:
    """Denoise (planes, pages, H, W) of white noise, which has these `variances` at the pixels."""
    from scipy.ndimage import gaussian_filter  # slow to import, and a photo does not need it

    gains = _equalising_gains(variances[0])[:, None, None]
    planes, variances = planes * gains, variances * gains**2
    motion = motion_of(planes[0], variances[0], n_jobs)
    guide = gaussian_filter(planes[0], GUIDE_BLUR, axes=(1, 2) if motion else None)

    def refined(name: str) -> Array:
        rows = (_HALVED if halved else _FULL_SIZE)[name]
        if motion:
            rows = [row._replace(**_IF_MOVING) if row.pages[0] == 1 else row for row in rows]
        stages = [stage_of(row, n_pages=planes.shape[1]) for row in rows]
        return refine(planes, variances, guide, stages, n_jobs, motion=motion)

    # The two schedules err differently, and their mean beats either.
    estimate = (refined("best") + refined("default")) / 2 if effort == "best" else refined(effort)
    return np.asarray(estimate / gains)


def _equalising_gains(variances: Array) -> Array:
    """A factor for each page, since a patch through several is shrunk at one level of noise."""
    levels = np.quantile(variances[:, ::8, ::8], _LEVEL_QUANTILE, axis=(1, 2)) + 1e-30
    excess = np.log(levels / np.median(levels)) / 2
    excess -= np.clip(excess, -np.log(_LEVEL_TOLERANCE), np.log(_LEVEL_TOLERANCE))
    return np.asarray(np.minimum(np.exp(-excess), _MAX_GAIN), np.float32)
