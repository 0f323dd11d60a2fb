"""Choosing a new gallery's features and framing, from a sample of its images."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from facerec.describe import GRADIENT, LEARNED, Features, features_named
from facerec.find import yunet
from facerec.find.finder import Finder
from facerec.find.framing import SMALL_IMAGE, Framing
from facerec.find.photo import SearchedPhoto
from facerec.find.template import Template, detect
from facerec.images import (
    Size,
    composed,
    cut,
    frame_at,
    inverse,
    resized,
    size_within,
    subsample,
    whole_frame,
    width_of,
)
from facerec.models import (
    CHIP_SIDE,
    HOW_TO_FETCH,
    SFACE,
    YUNET,
    MissingModelsWarning,
    is_present,
    models_folder,
)
from facerec.networks import require_models
from facerec.options import MAX_SIDE, MIN_SIDE, Training
from imaging.errors import InputError
from imaging.files.picture import Array

# Of a stored face. More is slower, and names no more of the studio databases.
_DEFAULT_PIXELS = 3000
# Images that vote on whether they are crops, and that the template is the mean of.
_VOTING_IMAGES = 15
_TEMPLATE_IMAGES = 60
# An image is a photo if its face's square covers less than this fraction of it, or if it has more
# than this many pixels a side, as a selfie has.
_MAX_PHOTO_COVER = 0.5
_MAX_CROP_SIDE = 640
# A new gallery's frame within the detector's square: brow to chin, with little background.
_FRAME_IN_SQUARE = frame_at(0, 0.02, 0.82)
_ASPECT = 1.25
CHIP_IN_FRAME = inverse(composed(yunet.SQUARE_IN_CHIP, _FRAME_IN_SQUARE))


def set_up(images: Sequence[Array], training: Training) -> tuple[Features, Finder]:
    """The features, and a finder that cuts faces for them."""
    best = LEARNED if is_present(YUNET) and is_present(SFACE) else GRADIENT
    features = (
        best
        if training.features == "auto"
        else features_named(training.features, training.dimensions)
    )
    if features.uses_embeddings:
        require_models()
    if training.crop or not _are_photos(subsample(images, _VOTING_IMAGES)):
        return features, _frame_crops(images, training, features.uses_embeddings)
    if training.features == "auto" and features is GRADIENT:
        warnings.warn(
            f"the face models are not in {models_folder()}, so gradient features are used, which"
            f" miss most faces that are not frontal; {HOW_TO_FETCH}, and train again",
            MissingModelsWarning,
            stacklevel=2,
        )
    return features, _frame_photos(images, training, features.uses_embeddings)


def _largest_square(photo: SearchedPhoto) -> Array | None:
    if not is_present(YUNET):
        small, scale = photo.reduced
        return next((square / scale for square in detect(small)), None)
    faces = [face for face in yunet.detect(photo) if face.score >= yunet.MIN_FACE_SCORE]
    return max(
        (composed(f.square, yunet.SQUARE_IN_CHIP) for f in faces), key=width_of, default=None
    )


def _are_photos(images: Sequence[Array]) -> bool:
    """Whether the images are mostly whole photos, and not tight crops."""
    return sum(_is_photo(SearchedPhoto(image)) for image in images) > len(images) / 2


def _is_photo(photo: SearchedPhoto) -> bool:
    if max(photo.size) > _MAX_CROP_SIDE:
        return True
    if (square := _largest_square(photo)) is None:
        return False
    # In a small image, the cascade's tiny square is more likely an eye or a nostril than a face.
    is_suspect = max(photo.size) < SMALL_IMAGE and not is_present(YUNET)
    min_width = 0.4 * min(photo.size) if is_suspect else 0
    max_width = (_MAX_PHOTO_COVER * photo.size[0] * photo.size[1]) ** 0.5
    return min_width < width_of(square) < max_width


def _frame_crops(images: Sequence[Array], training: Training, is_learned: bool) -> Finder:
    height, width = Counter(image.shape[:2] for image in images).most_common(1)[0][0]
    size, sample = _face_size((width, height), training), subsample(images, _TEMPLATE_IMAGES)
    square = _mean_square(sample) if is_learned else None
    examples = np.array([resized(SearchedPhoto(image).grey, size) for image in sample])
    is_aligned = is_learned and training.features != "auto"
    return Finder(Framing(size, (width, height), square, is_aligned), examples)


def _mean_square(crops: Sequence[Array]) -> Array:
    """Where SFace's chip lies in these crops, for those in which YuNet finds no landmarks."""
    squares = [
        composed(inverse(whole_frame(photo.size)), face.square)
        for photo in map(SearchedPhoto, crops)
        if (face := yunet.detect_in_crop(photo)) and face.score >= yunet.MIN_FACE_SCORE
    ]
    if not squares:
        return CHIP_IN_FRAME
    (cos, _, x), (sin, _, y) = np.median(squares, axis=0)
    return np.array([[cos, -sin, x], [sin, cos, y]])


def _frame_photos(images: Sequence[Array], training: Training, is_learned: bool) -> Finder:
    """Start from the detector's squares, and let them settle on their own mean."""
    photos = map(
        SearchedPhoto, subsample(images, _VOTING_IMAGES if is_learned else _TEMPLATE_IMAGES)
    )
    framed, widths = [], []
    for photo in photos:
        if (square := _largest_square(photo)) is not None:
            frame, (small, scale) = composed(square, _FRAME_IN_SQUARE), photo.reduced
            framed.append((small, scale * frame))
            widths.append(width_of(frame))
    if not (framed or is_learned):
        raise InputError(
            f"no face was found in the first {len(images)} photos; for crops, say --crop"
        )
    width = float(np.median(widths or [CHIP_SIDE]))
    size = _face_size((round(width), round(width * _ASPECT)), training)
    examples = np.array([cut(small, frame, size) for small, frame in framed])
    if is_learned:
        return Finder(Framing(size, square=CHIP_IN_FRAME), examples)
    rough = Template(examples)
    settled = [cut(small, rough.near(small, f, (0.92, 1, 1.08)).frame, size) for small, f in framed]
    return Finder(Framing(size), np.array(settled))


def _face_size(natural: Size, training: Training) -> Size:
    if training.size:
        return training.size[0], training.size[1]
    if not training.downsample:
        width, height = size_within(natural, _DEFAULT_PIXELS)
    else:
        width, height = (round(side * training.downsample) for side in natural)
    if not MIN_SIDE <= min(width, height) <= max(width, height) <= MAX_SIDE:
        limits = f"{MIN_SIDE} to {MAX_SIDE}"
        raise InputError(f"faces would be {width}×{height}; each side must be from {limits}")
    return width, height
