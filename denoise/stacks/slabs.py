"""Cutting a stream of pages into overlapping slabs of related pages, and blending the results.

`blended(map(denoise_slab, slabs_of(pages, options)))` denoises a stack of any length with one slab
in memory. A cluster takes the place of `map`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from denoise import pipeline
from denoise.methods.tiles import MAX_TILE_SAMPLES, MIN_TILE_SIDE, rounded
from denoise.options import Options
from denoise.pipeline import Outcome, Page
from denoise.stacks.similarity import MIN_CORRELATION, Detail, correlation, detail_of

# Pages in a slab. More give the principal components more to average, and take more memory.
SLAB_PAGES = 32
# A slab of large pages is cut down to this many samples, but not below this many pages.
_MAX_SLAB_SAMPLES = 2**28
_MIN_SLAB_PAGES = 12
# Neighbouring slabs share this many pages, across which their results are cross-faded.
_OVERLAP = 4


class Slab(NamedTuple):
    pages: list[Page]
    options: Options
    overlap: int = 0  # how many of its last pages are also the next slab's first


class DenoisedSlab(NamedTuple):
    outcomes: list[Outcome]
    overlap: int


def slabs_of(pages: Iterable[Page], options: Options) -> Iterator[Slab]:
    """A slab ends where the next page is unrelated, as at a cut in a film; or when it is full."""
    if not options.joins_pages:
        yield from (Slab([page], options) for page in pages)
        return
    waiting: list[Page] = []
    previous = None
    for page in pages:
        detail = None
        if waiting:
            previous, detail = previous or detail_of(waiting[-1]), detail_of(page)
            if not (_same_form(waiting[-1], page) and _are_related(previous, detail, options)):
                yield Slab(waiting, options)
                waiting = []
        waiting.append(page)
        previous = detail
        length = _slab_length(*page.pixels.shape)
        if len(waiting) > length + _OVERLAP:  # so that the next slab is more than its overlap
            yield Slab(waiting[:length], options, _OVERLAP)
            waiting = waiting[length - _OVERLAP :]
    if waiting:
        yield Slab(waiting, options)


def _slab_length(height: int, width: int, channels: int) -> int:
    """The slab must fit in memory, and so must its smallest tile, many times over."""
    of_tile = MAX_TILE_SAMPLES // (min(height * width, MIN_TILE_SIDE**2) * channels)
    longest = min(_MAX_SLAB_SAMPLES // (height * width * channels), of_tile, SLAB_PAGES)
    return max(longest, _MIN_SLAB_PAGES)


def _same_form(first: Page, second: Page) -> bool:
    return (first.pixels.shape, first.pixels.dtype) == (second.pixels.shape, second.pixels.dtype)


def _are_related(first: Detail | None, second: Detail | None, options: Options) -> bool:
    if first is None or second is None:
        return False
    return options.pages == "joint" or correlation(first, second) >= MIN_CORRELATION


def denoise_slab(slab: Slab, progress: Callable[[float], None] | None = None) -> DenoisedSlab:
    """`progress` is given the number of the slab's own pages that are done, with a fraction."""
    count = len(slab.pages) - slab.overlap
    in_pages = None if progress is None else lambda fraction: progress(fraction * count)
    return DenoisedSlab(pipeline.run(slab.pages, slab.options, in_pages), slab.overlap)


def blended(slabs: Iterable[DenoisedSlab]) -> Iterator[Outcome]:
    """One outcome for each page."""
    held: list[Outcome] = []
    for outcomes, overlap in slabs:
        for i, earlier in enumerate(held):
            outcomes[i] = _cross_faded(earlier, outcomes[i], (i + 1) / (len(held) + 1))
        held = outcomes[len(outcomes) - overlap :]
        while len(outcomes) > overlap:
            yield outcomes.pop(0)


def _cross_faded(earlier: Outcome, later: Outcome, weight: float) -> Outcome:
    first, second = earlier.image, later.image
    with np.errstate(invalid="ignore"):
        mixed = rounded((1 - weight) * first + weight * second, first.dtype).astype(first.dtype)
    image = np.where(first == second, first, mixed)  # absent pixels stay exactly as they are
    return replace(later, image=image, seconds=earlier.seconds + later.seconds)
