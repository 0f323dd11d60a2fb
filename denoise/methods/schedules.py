"""The passes of the nonlocal method, for each effort and level of noise.

Each pass works on the last estimate with a little of the noisy image fed back. Patches start
large, to find structure under heavy noise, and shrink from pass to pass, to restore detail.
A Wiener pass ends the run. Colour images have three times the work and are mostly large photos, so
they get only two passes, unless the best is asked for. The rows for grey were tuned on crops of
Set12's odd-numbered images, of five of CBSD68 and of two smooth pictures.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from denoise.methods.passes import Pass

MIN_WINDOW = 16
# Where coding the patches is not worth its time, the first groups are found on a blur this wide.
GUIDE_BLUR = 0.7
# More suits weak noise. But patches then match by their noise, which leaves grain in a clear sky.
COLOUR_GUIDE_BLUR = 0.45
# Planes with a shorter side have no room to search for the largest patches.
MIN_SIDE = 30
# The values of σ, on the 0–255 scale, that patch sides are given at, and interpolated between.
_SIGMAS = (5, 25, 100)


class Row(NamedTuple):
    """A stage as a table gives it. `Pass` explains the fields that are not explained here."""

    patches: int | tuple[int, int, int]  # the side; or one for each of `_SIGMAS`
    members: int
    stride: int
    window: int
    # τ, over the largest eigenvalue that pure noise would have; in a Wiener pass, over `members`.
    ridge: float
    polynomial_steps: int  # none makes it a Wiener pass
    feedback: float  # more keeps detail, and needs a higher τ
    flat: float = 0.0  # the variance under which a colour's group is not worth coding
    flat_first: float = 0.0  # the same for the first plane, which is luminance
    enough: float = math.inf
    colour_ridge: float = 0.0  # if given, two colours are shrunk as one, with this for `ridge`
    frames: tuple[int, int, int] = (1, 1, 1)  # a pass's depth, frame stride and frame window


_FULL_SIZE = {
    "fast": [
        Row((8, 10, 12), 16, 11, 16, 1.0, 5, 1.0, 1.15),
        Row((5, 6, 6), 16, 6, 16, 1.1, 0, 0.05, 0.03),
    ],
    "default": [
        Row((7, 11, 14), 16, 7, 32, 0.7, 2, 1.0, 1.0),
        Row((5, 7, 9), 32, 5, 48, 0.28, 3, 0.3, 0.1),
        Row((4, 5, 7), 32, 5, 48, 0.17, 2, 0.15, 0.025),
        Row((5, 6, 8), 48, 5, 32, 0.27, 0, 0.09, 0.01),
    ],
    "best": [
        Row((6, 10, 14), 64, 5, 48, 0.56, 2, 1.0),
        Row((6, 9, 12), 64, 4, 48, 0.15, 2, 0.15),
        Row((5, 8, 11), 64, 4, 48, 0.12, 2, 0.15),
        Row((5, 6, 9), 32, 4, 48, 0.1, 2, 0.15),
        Row((4, 5, 7), 32, 4, 32, 0.08, 2, 0.15),
        Row((4, 4, 6), 32, 3, 32, 0.062, 2, 0.15),
        Row((5, 6, 9), 64, 3, 32, 0.27, 0, 0.13),
    ],
}
# Only the lowest frequencies of a smaller copy are used, so it needs less care.
_HALVED = {
    "fast": [
        Row(7, 16, 7, 16, 0.8, 5, 1.0, 1.1),
        Row(7, 16, 7, 16, 0.83, 0, 0.19),
    ],
    "default": [
        Row((7, 7, 8), 32, 6, 16, 0.7, 4, 1.0),
        Row((5, 5, 6), 32, 5, 16, 0.26, 3, 0.19, 0.04),
        Row((5, 5, 6), 32, 5, 32, 0.33, 0, 0.15, 0.01),
    ],
    "best": _FULL_SIZE["best"],
}
# For each effort, at full size and then halved. `benchmarks/schedules.py` found them. They were
# then adjusted on smooth pictures and on busy ones under weak noise, of which its photos have few.
COLOUR = {
    "default": (
        [
            Row((6, 8, 10), 32, 5, 32, 0.83, 4, 1.0, 0.88, 0.85, 8.0, 0.88),
            Row((4, 5, 7), 48, 4, 16, 0.39, 0, 0.03, 0.045, 0.05, 1.6, 0.76),
        ],
        [
            Row((7, 8, 8), 32, 6, 32, 0.81, 5, 1.0, 0.54, 0.59, 12.0),
            Row((4, 5, 5), 16, 5, 32, 0.73, 0, 0.16, 0.015, 0.015, 9.8, 1.0),
        ],
    ),
    "fast": (
        [
            Row((7, 8, 10), 16, 7, 16, 0.86, 4, 1.0, 1.0, 0.95, 1.6, 1.0),
            Row((7, 7, 7), 16, 7, 16, 1.1, 0, 0.044, 0.029, 0.1, 1.8, 1.9),
        ],
        [
            Row((7, 8, 8), 16, 7, 16, 0.75, 5, 1.0, 0.78, 0.87, 4.1, 0.81),
            Row((5, 6, 6), 16, 5, 16, 1.0, 0, 0.17, 0.008, 0.0014, 0.8, 1.4),
        ],
    ),
}
_INPAINTING = Row(11, 32, 7, 32, 0.5, 2, 1.0)
# In a stack, two kinds of row alternate. Groups of 3-D patches follow whatever changes. A row with
# no `frames` works on principal components, which gather whatever does not from all the frames.
# They were found by a random search, for PSNR less a charge for time, on nine stacks at σ 8, 20 and
# 45: three MRI volumes, two videos, and simulated nuclei and spectra. The benchmark uses others.
_STACK = {
    "fast": [
        Row(7, 16, 6, 16, 1.2, 5, 1.0, frames=(4, 4, 5)),
        Row(5, 32, 5, 16, 0.66, 0, 0.2, 0.013),
    ],
    "default": [
        Row(5, 48, 5, 16, 0.85, 5, 1.0, frames=(4, 4, 5)),
        Row(4, 16, 4, 32, 0.2, 3, 0.27, 0.18),
        Row(5, 48, 4, 16, 0.22, 3, 0.4, frames=(2, 2, 9)),
        Row(3, 48, 3, 16, 0.44, 0, 0.16, frames=(8, 4, 7)),
    ],
    "best": [
        Row(8, 32, 5, 16, 0.82, 5, 1.0, frames=(2, 2, 9)),
        Row(4, 48, 4, 16, 0.33, 3, 0.4, frames=(4, 4, 7)),
        Row(4, 32, 4, 16, 0.24, 0, 0.24, 0.0019),
        Row(3, 48, 3, 16, 0.24, 0, 0.2, frames=(4, 3, 7)),
    ],
}
_STACK_HALVED = {
    "fast": [
        Row(7, 16, 6, 16, 1.0, 6, 1.0, frames=(2, 2, 5)),
        Row(5, 32, 5, 32, 0.53, 0, 0.17, 0.013),
    ],
    "default": [
        Row(6, 64, 6, 16, 0.85, 5, 1.0, frames=(4, 4, 7)),
        Row(3, 32, 3, 32, 0.28, 3, 0.4, 0.2),
        Row(3, 64, 3, 16, 0.41, 0, 0.15, frames=(6, 4, 9)),
    ],
    "best": [
        Row(6, 64, 6, 16, 0.77, 5, 1.0, frames=(4, 4, 7)),
        Row(4, 32, 4, 32, 0.31, 3, 0.4, 0.25),
        Row(4, 64, 4, 16, 0.41, 0, 0.15, frames=(4, 4, 9)),
    ],
}
# Moving frames have no components in common, so those rows get 3-D patches, with these fields.
_IF_MOVING: dict[str, Any] = {"members": 32, "window": 16, "flat": 0.0, "frames": (4, 4, 7)}
# Frames with a shorter side have no room to search for the largest patches.
MIN_STACK_SIDE = (
    MIN_WINDOW - 1 + max(np.max(row.patches) for rows in _STACK.values() for row in rows)
)


class Stage(NamedTuple):
    plan: Pass
    feedback: float


def stages(effort: str, sigma: float, halved: bool, skip_flat: bool) -> list[Stage]:
    """`skip_flat` replaces a colour's flat groups by their mean, to save a tenth of the time."""
    rows = (_HALVED if halved else _FULL_SIZE)[effort]
    return [stage_of(row if skip_flat else row._replace(flat=0.0), sigma) for row in rows]


def colour_stages(fast: bool, sigma: float, halved: bool) -> list[Stage]:
    return [stage_of(row, sigma) for row in COLOUR["fast" if fast else "default"][halved]]


def stack_stages(effort: str, halved: bool, n_frames: int, is_moving: bool) -> list[Stage]:
    rows = (_STACK_HALVED if halved else _STACK)[effort]
    if is_moving:
        rows = [row._replace(**_IF_MOVING) if row.frames[0] == 1 else row for row in rows]
    return [stage_of(row, n_frames=n_frames) for row in rows]


def inpainting_stage(effort: str) -> Stage:
    return stage_of(_INPAINTING._replace(members=16) if effort == "fast" else _INPAINTING)


def stage_of(row: Row, sigma: float = _SIGMAS[0], n_frames: int = 1) -> Stage:
    patch = round(np.interp(math.log(sigma), np.log(_SIGMAS), np.resize(row.patches, len(_SIGMAS))))
    depth, frame_stride, frame_window = (min(each, n_frames) for each in row.frames)
    joint = 2 if row.colour_ridge else 1
    lengths = depth * patch**2, joint * depth * patch**2

    def ridge(factor: float, length: int) -> float:
        of_noise = (math.sqrt(length) + math.sqrt(row.members)) ** 2
        return factor * (of_noise if row.polynomial_steps else row.members)

    plan = Pass(
        patch,
        row.members,
        min(row.stride, patch),
        row.window,
        (ridge(row.ridge, lengths[0]), ridge(row.colour_ridge or row.ridge, lengths[1])),
        row.polynomial_steps,
        (
            row.flat_first * (row.members - 1) * lengths[0],
            row.flat * (row.members - 1) * lengths[1],
        ),
        float(row.enough),
        joint,
        depth,
        frame_stride,
        min(frame_window, n_frames - depth + 1),
    )
    return Stage(plan, row.feedback)
