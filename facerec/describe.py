"""The kinds of features: how each makes a unit vector of a face, and how that is to be coded.

Gradient features are the directions of a face's edges, which light changes little. Learned features
are SFace's embedding, which pose, age and expression change little.

To add a kind, write one more `Features`, and list it in `FOR_GALLERIES` and in `options.FEATURES`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from facerec.find.framing import FoundFace
from facerec.images import as_floats, resized, size_within, subsample
from facerec.models import EMBEDDING_LENGTH
from facerec.networks import run_sface
from imaging.files.picture import Array
from solvers.runtime import spans, thread_map

# Gradient features are taken from a face of about this many pixels, however large it is stored.
GRADIENT_PIXELS = 3000
# Added before the logarithm, which cancels the light's strength. Less trusts deep shadow more.
_BLACK = 0.02
# A gradient this faint counts half. More ignores the sensor's noise, and some shading with it.
_FAINT = 0.01
# The weights of the gradient's angle θ, of 2θ and of 4θ. θ tells most in even light; the others
# are the same on either side of an edge, so they survive a change in the light's direction.
_WEIGHTS = (0.8, 1.5, 1.5)
# How widely each is pooled, in pixels. More forgives pose; less tells more under occlusion.
_POOLING = (0.8, 1.6, 2.0)

# A face whose mean is below this, where white is 1, is brightened to it. SFace knows well-lit
# faces; more helps in deep shadow, and starts to change faces that needed no help.
_MIN_BRIGHTNESS = 0.35
_FACE_IN_CHIP = np.s_[30:100, 25:87]

_FACES_AT_ONCE = 24  # their maps fit in the cache
_MAX_EIGENFACE_SAMPLE = 2000  # faces, evenly spread, which bounds the time
# Local cosines between a face's directions and its fit's: surely hidden, and surely not.
_AGREEMENT = (0.1, 0.4)


def orientation_fields(faces: Array) -> Array:
    """Six maps per face, (N, 6, h, w): the gradient's direction, pooled at half the resolution.

    An occluded region has directions unrelated to the face's, so it is all but orthogonal to
    every atom, and takes little part in the code.
    """
    size = size_within((faces.shape[2], faces.shape[1]), GRADIENT_PIXELS)
    if faces.shape[:0:-1] != size:
        faces = np.stack([resized(face, size) for face in faces])
    direction, maps = directions(faces), []
    for weight, sigma in zip(_WEIGHTS, _POOLING, strict=True):
        across, down = (_pooler(side, sigma) for side in size)
        parts = np.stack([direction.real, direction.imag], axis=1)
        narrowed = (parts.reshape(-1, size[0]) @ across.T).reshape(*parts.shape[:3], -1)
        maps.append((weight * down) @ narrowed)
        direction *= direction
    return np.concatenate(maps, axis=1)


def directions(images: Array) -> Array:
    """The log-intensity gradient at each pixel, as a unit complex number, or 0 where it is flat."""
    down, across = np.gradient(np.log(np.maximum(images, 0) + np.float32(_BLACK)), axis=(-2, -1))
    scale = 1 / (np.sqrt(across * across + down * down) + np.float32(_FAINT))
    direction = np.empty(images.shape, np.complex64)
    direction.real, direction.imag = across * scale, down * scale
    return direction


@functools.cache
def _pooler(length: int, sigma: float) -> Array:
    centres = np.arange(0.5, length, 2)[:, None]
    weights = np.exp(-((np.arange(length) - centres) ** 2) / (2 * sigma**2))
    weights[weights < 1e-4] = 0  # denormal numbers would slow the product
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def embed(chips: Sequence[Array], n_jobs: int | None) -> Array:
    """One unit row for each 8-bit RGB chip."""
    rows = thread_map(lambda chip: run_sface(_brightened(chip)), chips, n_jobs)
    return np.array(rows, np.float32).reshape(len(chips), EMBEDDING_LENGTH)


def _brightened(chip: Array) -> Array:
    mean = max(chip[_FACE_IN_CHIP].mean(), 1) / 255
    if mean >= _MIN_BRIGHTNESS:
        return chip
    gamma = math.log(_MIN_BRIGHTNESS) / math.log(mean)
    return cv2.LUT(chip, np.rint(255 * np.linspace(0, 1, 256) ** gamma).astype(np.uint8))


@dataclass(frozen=True)
class Features:
    """A vector has a part that comes from the face's pixels, one that is its embedding, or both."""

    name: str
    of_pixels: Callable[[Array], Array] | None  # from (N, H, W) floats to an array for each face
    embedding_weight: float  # the norm of that part
    penalty: float  # λ. More is faster and sparser, and blurs the margin between people
    n_atoms: int  # for the solvers that take no λ: about what those codes use
    # From the numbers of people and of faces: the strength that about 1% of strangers reach.
    prior_threshold: Callable[[int, int], float]
    threshold_limits: tuple[float, float]  # of a gallery's own threshold, over that prior
    fallbacks: tuple[str, ...] = ()  # what a gallery of this kind tries on a low-confidence face
    is_greedy: bool = False  # matching pursuit stops by its gain, as in MPL Part II, §V-B
    # From the gallery's vectors and the `dimensions`: the rows onto which all are projected.
    projection: Callable[[Array, int], Array] | None = None
    dimensions: int | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """By name, so that each constant below stays the only one of its kind."""
        return features_named, (self.name, self.dimensions)

    def basis_for(self, vectors: Array) -> Array:
        assert self.projection
        return self.projection(vectors, min(self.dimensions or 0, vectors.shape[1]))

    @property
    def uses_embeddings(self) -> bool:
        return self.embedding_weight > 0

    @property
    def uses_pixels(self) -> bool:
        return self.of_pixels is not None

    @property
    def has_directions(self) -> bool:
        """If so, `disagreement` can tell from a fit what is hidden."""
        return self.of_pixels is orientation_fields

    def describe(self, faces: Sequence[FoundFace], n_jobs: int | None = None) -> Array:
        """One unit row per face."""
        embeddings = embeddings_of(faces, n_jobs) if self.uses_embeddings else None
        return self.vectors_of(np.array([face.pixels for face in faces]), n_jobs, embeddings)

    def vectors_of(
        self, pixels: Array, n_jobs: int | None = None, embeddings: Array | None = None
    ) -> Array:
        """The same for (N, H, W) faces, as floats or as stored, whose embeddings are known."""
        of_pixels, weight = self.of_pixels, self.embedding_weight
        if of_pixels is None:
            return np.asarray(embeddings)

        def rows_of(span: slice) -> Array:
            rows = unit_rows(of_pixels(as_floats(pixels[span])).reshape(len(pixels[span]), -1))
            if not weight:
                return rows
            return np.hstack(
                [weight * np.asarray(embeddings)[span], math.sqrt(1 - weight**2) * rows]
            )

        out = np.empty((len(pixels), rows_of(slice(1)).shape[1]), np.float32)
        thread_map(lambda s: np.copyto(out[s], rows_of(s)), spans(len(out), _FACES_AT_ONCE), n_jobs)
        return out


# With few people, the runner-up is far, so a margin must be wider.
PIXELS = Features(
    "pixels",
    np.asarray,
    embedding_weight=0,
    penalty=5e-4,
    n_atoms=200,
    prior_threshold=lambda people, _: 0.3 + 0.55 / people**0.45,
    threshold_limits=(0.7, 1.6),
    fallbacks=("robust", "aligned"),
    is_greedy=True,
)
GRADIENT = Features(
    "gradient",
    orientation_fields,
    embedding_weight=0,
    penalty=0.01,
    n_atoms=60,
    prior_threshold=lambda people, _: 0.1 + 0.25 / people**0.75,
    threshold_limits=(0.7, 1.6),
    fallbacks=("smoothed", "robust to noise", "aligned"),
)
# Each face is one more chance for a stranger.
LEARNED = Features(
    "learned",
    None,
    embedding_weight=1,
    penalty=0.2,
    n_atoms=10,
    prior_threshold=lambda _, faces: 0.115 + 0.008 * math.log(faces),
    threshold_limits=(1.0, 1.7),
    fallbacks=("joined", "gradient", "smoothed", "robust"),
)
# The last two side by side, for crops: they fail on different faces. More of the embedding suits
# turned heads, and less a studio's frontal ones.
JOINED = Features(
    "joined",
    orientation_fields,
    embedding_weight=math.sqrt(1 - 0.55**2),
    penalty=0.05,
    n_atoms=20,
    prior_threshold=lambda _, faces: 0.2 + 0.004 * math.log(faces),
    threshold_limits=(1.0, 1.6),
)
# The two projections of the pixels that Wright et al. compare.
EIGENFACES = replace(
    PIXELS,
    name="eigenfaces",
    penalty=0.005,
    n_atoms=30,
    fallbacks=(),
    is_greedy=False,
    projection=lambda rows, count: principal_rows(subsample(rows, _MAX_EIGENFACE_SAMPLE), count),
    dimensions=120,
)
RANDOMFACES = replace(
    EIGENFACES,
    name="randomfaces",
    projection=lambda rows, count: np.random.default_rng(0).standard_normal(
        (count, rows.shape[1]), np.float32
    ),
)
FOR_GALLERIES = {each.name: each for each in (LEARNED, GRADIENT, PIXELS, EIGENFACES, RANDOMFACES)}


def features_named(name: str, dimensions: int | None = None) -> Features:
    features = JOINED if name == JOINED.name else FOR_GALLERIES[name]
    return replace(features, dimensions=dimensions) if dimensions else features


def embeddings_of(faces: Sequence[FoundFace], n_jobs: int | None) -> Array:
    return embed([np.asarray(face.chip) for face in faces], n_jobs)


def principal_rows(rows: Array, rank: int) -> Array:
    """An orthonormal basis for the strongest directions of a few long rows."""
    values, vectors = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    kept = np.flatnonzero(values > 1e-5 * values[-1])[::-1][:rank]
    return (vectors[:, kept] / np.sqrt(values[kept])).T.astype(np.float32) @ rows


def unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def disagreement(face: Array, fit: Array) -> Array:
    """From 0 to 1 at each pixel: how unrelated a face's directions are to those of a vector,
    whose features have directions."""
    seen = orientation_fields(face[None])[0]
    fit = fit[-seen.size :].reshape(seen.shape)
    shared, first, second = (
        cv2.GaussianBlur((left * right).sum(axis=0), (0, 0), 1.5)
        for left, right in ((seen, fit), (seen, seen), (fit, fit))
    )
    cosines = shared / np.sqrt(first * second + 1e-20)
    hidden = np.interp(cosines, _AGREEMENT, (1, 0)).astype(np.float32)
    return resized(hidden, (face.shape[1], len(face)))
