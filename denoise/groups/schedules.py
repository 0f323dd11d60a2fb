"""The passes of the nonlocal method, for a given level of noise.

Each pass works on the last estimate with a little of the noisy image fed back. Patches start
large, to find structure under heavy noise, and shrink from pass to pass, to restore detail.
A Wiener pass ends the run. The constants were tuned on crops of Set12's odd-numbered images;
the benchmarks report the others apart.
"""

import math
from typing import NamedTuple

import numpy as np

from denoise.groups.passes import Pass, run_pass
from imaging.picture import Array

# Settings at five deviations on the 0–255 scale; they are interpolated in between.
_LEVELS = (5, 15, 25, 50, 100)
_FIRST_PATCH = (6, 9, 10, 13, 14)
_LAST_PATCH = (4, 4, 4, 4, 6)
_WIENER_PATCH = (5, 5, 6, 7, 10)
_WIENER_RIDGE = (0.57, 0.37, 0.24, 0.23, 0.29)
_WIENER_FEEDBACK = (0.2, 0.2, 0.16, 0.1, 0.1)
# τ of the first pass, as a share of the largest eigenvalue that pure noise would have.
_FIRST_RIDGE = 0.56
_SMALLEST_WINDOW = 16


class _Effort(NamedTuple):
    members: tuple[int, ...]  # one a pass
    stride: int
    feedback: float  # more keeps detail, and needs higher thresholds
    ridges: tuple[float, float]  # of the second pass and of the last, in the same shares
    wiener_members: int


_DEFAULT = _Effort((32, 32, 32, 32), 5, 0.22, (0.31, 0.115), 48)
_BEST = _Effort((64, 64, 64, 32, 32, 32), 4, 0.15, (0.15, 0.062), 64)


class Stage(NamedTuple):
    plan: Pass
    feedback: float
    wiener: bool = False


def schedule(level: float, best: bool) -> list[Stage]:
    def at_level(values: tuple[float, ...]) -> float:
        return float(np.interp(math.log(level), np.log(_LEVELS), values))

    effort = _BEST if best else _DEFAULT
    stages: list[Stage] = []
    sides = np.linspace(at_level(_FIRST_PATCH), at_level(_LAST_PATCH), len(effort.members))
    shares = [_FIRST_RIDGE, *np.geomspace(*effort.ridges, len(sides) - 1)]
    for patch, members, share in zip(
        map(round, sides.tolist()), effort.members, shares, strict=True
    ):
        ridge = float(share) * (patch + math.sqrt(members)) ** 2
        stride, window = min(effort.stride + (not stages), patch - best), 48 if patch > 5 else 32
        plan = Pass(patch, members, stride, window, ridge, steepenings=2)
        stages.append(Stage(plan, effort.feedback if stages else 1.0))
    patch, members = round(at_level(_WIENER_PATCH)), effort.wiener_members
    plan = Pass(patch, members, effort.stride - 1, 32, members * at_level(_WIENER_RIDGE), 0)
    return [*stages, Stage(plan, at_level(_WIENER_FEEDBACK), wiener=True)]


def refine(noisy: Array, estimate: Array, stage: Stage, number: int, n_jobs: int | None) -> Array:
    """Run one stage on (C, H, W) planes of unit noise, if they are large enough to search."""
    room = min(noisy.shape[1:]) - stage.plan.patch + 1
    if room < _SMALLEST_WINDOW:
        return estimate
    plan = stage.plan._replace(window=min(stage.plan.window, room - room % _SMALLEST_WINDOW))
    source = estimate + np.float32(stage.feedback) * (noisy - estimate)
    return run_pass(estimate[0], estimate if stage.wiener else source, source, plan, number, n_jobs)
