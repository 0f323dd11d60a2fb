"""Faces and their landmarks, from the YuNet detector, at any size and any turn.

YuNet knows upright faces of about 15 to 300 pixels, so a photo is searched at several sizes. On a
tilted face its score falls a little, and its landmarks go wrong with no other sign. So a face in
doubt is cut out, and detected again at several turns.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from facerec.find.photo import Photo
from facerec.frames import Size, composed, frame_at, tilt_of, whole_frame, width_of
from facerec.networks import CHIP_SIDE, run_yunet
from imaging.files.picture import Array

# The eyes, the nose and the corners of the mouth in SFace's chip, as x + iy.
_CHIP_LANDMARKS = np.array(
    [38.29 + 51.70j, 73.53 + 51.50j, 56.03 + 71.74j, 41.55 + 92.37j, 70.73 + 92.20j]
)
SQUARE_IN_CHIP = frame_at(0, 0.03, 0.95)  # where the cascade would put its square
# The longer side of the finest search and of the coarsest, and the most that neighbours differ
# by. A finer search finds smaller faces, at a price in proportion to its pixels.
_FINEST_SIDE, _COARSEST_SIDE, _SIZE_STEP = 1600, 320, 5
_TURNED_SIDE = 640  # the finest search of a photo that shows no upright face
# A face needs this score. Less finds more profiles, and more things that are not faces.
MIN_FACE_SCORE = 0.8
# Landmarks are trusted from this score and width in pixels, up to this tilt in degrees.
_TRUSTED_SCORE, _TRUSTED_WIDTH, _TRUSTED_TILT = 0.91, 40, 8
_CLOSE_UP, _CLOSE_UP_REACH = (128, 128), 2.3  # its size in pixels, and in widths of the face
_UNCONFIRMED = 0.85  # what is left of a score that the close-up does not bear out
# The turns to try in degrees, a round at a time, and the score that a face needs at them: each
# try is one more chance for a thing that is no face.
_TURNS = (((-30, 30), 0.85), ((-90, 90, 180, -135, 135), 0.88))
_LEAST_TURNED_WIDTH = 24  # pixels; blown up, anything smaller looks like a face at some turn
# A face below this share of the width of a plainly upright one is a bystander's, and gets no
# further tries. Less finds more tilted heads in the background, at eight detections each.
_BYSTANDER_SHARE = 0.75
_WORTH_STRAIGHTENING = 0.02  # about what a face's score gains from being set upright


@dataclass(frozen=True, eq=False)
class Detection:
    score: float
    outline: Array  # a frame as wide as the face
    aspect: float  # the face's height over its width
    square: Array  # the frame of SFace's chip, fitted to the landmarks
    is_trusted: bool  # whether the landmarks need no closer look


def detect(photo: Photo) -> list[Detection]:
    """Whatever may be a face, best first. Those below `MIN_FACE_SCORE` are mostly not."""
    found = _search(photo, _FINEST_SIDE, 0)
    for degrees in (90, -90, 180):
        if any(face.score >= MIN_FACE_SCORE and abs(tilt_of(face.square)) < 60 for face in found):
            break
        found = _distinct(found + _search(photo, _TURNED_SIDE, degrees))
    return found


def detect_in_crop(photo: Photo) -> Detection | None:
    """The face that fills an image."""
    return _close_up(photo, composed(whole_frame(photo.size), frame_at(0, 0, 0.8)), 0)


def _search(photo: Photo, finest: int, degrees: float) -> list[Detection]:
    width, height = photo.size[::-1] if degrees % 180 else photo.size
    frame = frame_at(photo.size[0] / 2, photo.size[1] / 2, width, degrees)
    longest, found = max(width, height), []
    for side in _sides(min(longest, finest)):
        size = max(1, round(width * side / longest)), max(1, round(height * side / longest))
        found += _detect_in_view(photo, frame, size)
    widest = max((width_of(face.outline) for face in found if face.is_trusted), default=0)
    kept = []
    for face in _distinct(found):
        is_bystander = width_of(face.outline) < _BYSTANDER_SHARE * widest
        better = _looked_at_closely(photo, face, () if is_bystander else _TURNS)
        if better.score >= MIN_FACE_SCORE or not is_bystander:
            kept.append(better)
    return _distinct(kept)


def _sides(finest: int) -> list[float]:
    if finest <= _COARSEST_SIDE:
        return [finest]
    steps = int(np.ceil(np.log(finest / _COARSEST_SIDE) / np.log(_SIZE_STEP) - 1e-9))
    return np.geomspace(finest, _COARSEST_SIDE, steps + 1).tolist()


def _looked_at_closely(
    photo: Photo, face: Detection, rounds: Iterable[tuple[tuple[int, ...], float]]
) -> Detection:
    """The face at the turn in which it scores best."""
    if face.is_trusted or width_of(face.outline) < _LEAST_TURNED_WIDTH:
        return face
    tilt = tilt_of(face.square)
    best = _close_up(photo, face.outline, tilt) or replace(face, score=_UNCONFIRMED * face.score)
    for turns, least_score in rounds:
        if best.is_trusted:
            break
        turned = _best(_close_up(photo, face.outline, tilt + turn) for turn in turns)
        if turned and not turned.is_trusted and turned.score > best.score - _WORTH_STRAIGHTENING:
            turned = _best([turned, _close_up(photo, turned.outline, tilt_of(turned.square))])
        if turned and turned.score > max(best.score, least_score):
            best = turned
    return best


def _best(faces: Iterable[Detection | None]) -> Detection | None:
    return max(filter(None, faces), key=lambda face: face.score, default=None)


def _close_up(photo: Photo, outline: Array, degrees: float) -> Detection | None:
    """The face in `outline`, as it is detected in a view turned by `degrees`."""
    centre, width = outline[:, 2], width_of(outline)
    frame = frame_at(centre[0], centre[1], _CLOSE_UP_REACH * width, degrees)
    for face in _detect_in_view(photo, frame, _CLOSE_UP):
        is_near = np.linalg.norm(face.outline[:, 2] - centre) < 0.5 * width
        if is_near and width_of(face.outline) > 0.5 * width:
            return face
    return None


def _detect_in_view(photo: Photo, frame: Array, size: Size) -> list[Detection]:
    to_photo = composed(frame, frame_at(-0.5, -size[1] / size[0] / 2, 1 / size[0]))
    found = []
    for row in run_yunet(photo.view(frame, size)):
        (left, top, width, height), score = row[:4], row[14]
        square = _square_of(row[4:14:2] + 1j * row[5:14:2])
        if min(width, height, width_of(square)) < 1:
            continue
        outline = frame_at(left + width / 2, top + height / 2, width)
        is_trusted = (
            score >= _TRUSTED_SCORE
            and width >= _TRUSTED_WIDTH
            and abs(tilt_of(square)) <= _TRUSTED_TILT
        )
        outline, square = composed(to_photo, outline), composed(to_photo, square)
        found.append(Detection(score, outline, height / width, square, is_trusted))
    return found


def _square_of(landmarks: Array) -> Array:
    """The similarity that best takes the chip's landmarks to these, by least squares."""
    ideal = (_CHIP_LANDMARKS + (0.5 - CHIP_SIDE / 2) * (1 + 1j)) / CHIP_SIDE
    spread = ideal - ideal.mean()
    turn = np.vdot(spread, landmarks) / np.vdot(spread, spread)
    centre = landmarks.mean() + (0.5 + 0.5j) - turn * ideal.mean()
    return frame_at(centre.real, centre.imag, abs(turn), np.degrees(np.angle(turn)))


def _distinct(faces: Iterable[Detection]) -> list[Detection]:
    """Of detections that overlap, the best alone."""
    kept: list[Detection] = []
    for face in sorted(faces, key=lambda face: (not face.is_trusted, -face.score)):
        if not any(_overlap(face.outline, other.outline) for other in kept):
            kept.append(face)
    return kept


def _overlap(first: Array, second: Array) -> bool:
    gap = np.linalg.norm(first[:, 2] - second[:, 2])
    return bool(gap < 0.45 * max(width_of(first), width_of(second)))
