"""Finding the faces of a stream of images, a bounded batch at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from facerec.find.finder import Finder
from facerec.find.framing import FoundFace
from facerec.find.photo import Photo
from imaging.files.picture import Array
from solvers.runtime import thread_map

Item = TypeVar("Item")

# Images are held until they come to this many, or to this many pixels. More is faster to solve.
_BATCH_IMAGES = 256
_BATCH_PIXELS = 2**25


def batches(items: Iterable[Item], pixels_of: Callable[[Item], Array]) -> Iterator[list[Item]]:
    batch, n_pixels = [], 0
    for item in items:
        batch.append(item)
        n_pixels += pixels_of(item).shape[0] * pixels_of(item).shape[1]
        if len(batch) == _BATCH_IMAGES or n_pixels >= _BATCH_PIXELS:
            yield batch
            batch, n_pixels = [], 0
    if batch:
        yield batch


def find_in_each(
    finder: Finder, images: Sequence[Array], are_crops: bool, n_jobs: int | None
) -> list[list[FoundFace]]:
    return thread_map(lambda image: finder.find(Photo(image), are_crops), images, n_jobs)
