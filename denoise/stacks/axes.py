"""Choosing the axis of a hyperstack along which its pages help each other."""

from collections.abc import Callable

import numpy as np

from denoise.noise.channels import MIN_FOR_COMPONENTS
from denoise.pipeline import Page
from denoise.stacks.similarity import correlation, detail_of
from denoise.stacks.slabs import SLAB_PAGES
from imaging.files.stack import CHANNEL, PAGE, POSITION, TIME, Stack
from solvers.runtime import spans

# Each axis is judged on the middle two pages of this many lines along it.
_SAMPLED_LINES = 3
# Volumes that are denoised together. More help each other more, and take more memory.
_MAX_VOLUMES = 128


def volume_groups(series: Stack) -> list[list[int]]:
    """For each slice of a series, the pages of the volumes that are denoised as its channels.

    There are none if the volumes are too few to have principal components.
    """
    lines = series.lines_along(TIME)
    if len(lines[0]) < MIN_FOR_COMPONENTS:
        return []
    return [line[span] for span in spans(len(lines[0]), _MAX_VOLUMES) for line in lines]


def joint_axis(stack: Stack, page_at: Callable[[int], Page], must_join: bool) -> str:
    """Never that of positions. Channels are different dyes, which would leak into each other, so
    theirs is taken only if the user asks for joining and there is no other.

    Between others, such as time and depth, it is the one along which most pages are alike.
    """
    axes = [axis for axis in stack.axes if not axis.startswith(POSITION)]
    others = [axis for axis in axes if not axis.startswith(CHANNEL)]
    axes = others or (axes if must_join else []) or [PAGE]
    if len(axes) == 1:
        return axes[0]
    return max(axes, key=lambda axis: _pages_alike(stack.lines_along(axis), page_at))


def _pages_alike(lines: list[list[int]], page_at: Callable[[int], Page]) -> float:
    """The correlation length along some lines, in pages, but no more than a slab can use."""
    lines, lengths = [line for line in lines if len(line) > 1], [0.0]
    for line in lines[:: max(len(lines) // _SAMPLED_LINES, 1)][:_SAMPLED_LINES]:
        first, second = (detail_of(page_at(line[len(line) // 2 - i])) for i in (0, 1))
        if first and second and first.values.shape == second.values.shape:
            reach = 1 / max(1 - correlation(first, second), 1 / SLAB_PAGES)
            lengths.append(min(reach, len(line)))
    return float(np.sum(lengths) / max(len(lengths) - 1, 1))
