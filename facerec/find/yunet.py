"""Faces and their landmarks, from the YuNet detector, at any size and any rotation.

YuNet knows upright faces of about 15 to 300 pixels, so a photo is searched at several sizes. On a
face that is tilted, masked or cut by the photo's edge, its score falls a little, and its landmarks
go wrong with no other sign. So such a face is detected again, in close-ups.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from facerec.find.photo import SearchedPhoto
from facerec.images import Size, composed, frame_at, tilt_of, whole_frame, width_of
from facerec.models import CHIP_SIDE
from facerec.networks import run_yunet
from imaging.files.picture import Array

# The eyes, the nose and the corners of the mouth in SFace's chip, as x + iy.
_CHIP_LANDMARKS = np.array(
    [38.29 + 51.70j, 73.53 + 51.50j, 56.03 + 71.74j, 41.55 + 92.37j, 70.73 + 92.20j]
)
# From landmarks to the (scale, centre) for which scale · chip's landmarks + centre is nearest them.
_FIT_SIMILARITY = np.linalg.pinv(
    np.column_stack([(_CHIP_LANDMARKS + (0.5 - CHIP_SIDE / 2) * (1 + 1j)) / CHIP_SIDE, np.ones(5)])
)
SQUARE_IN_CHIP = frame_at(0, 0.03, 0.95)  # where the cascade would put its square
# The longer side of the finest search. More finds smaller faces, in proportionally more time.
_FINEST_SIDE = 1600
# That of the coarsest, at which a face that fills the photo is within YuNet's range.
_COARSEST_SIDE = 320
# The largest ratio between the sizes of two searches, so that every face is in range in one.
_MAX_SIZE_STEP = 5
# The finest search of a photo that shows no upright face.
_ROTATED_SIDE = 640
# A face needs this score. Less finds more profiles, and more things that are not faces.
MIN_FACE_SCORE = 0.8
# Below that and from this, it may be a hidden face. Less costs an embedding per false alarm.
_MIN_CANDIDATE_SCORE = 0.6
# Landmarks need no close-up from this score and width in pixels, up to this tilt in degrees.
_RELIABLE_SCORE = 0.91
_RELIABLE_WIDTH = 40
_RELIABLE_TILT = 8
# A close-up's side in pixels, and in widths of the face. Masked faces need some 70 pixels.
_CLOSE_UP_SIDE = 128
_CLOSE_UP_REACH = 1.7
# Beyond the photo. A repeat of its edge would draw streaks, which move the landmarks.
_GREY = 128
# What is left of a score that the close-up does not confirm.
_UNCONFIRMED = 0.85
# The rotations to try in degrees, a round at a time, and the score that a face needs at them:
# each try is one more chance for a false alarm.
_ROTATIONS = (((-30, 30), 0.85), ((-90, 90, 180, -135, 135), 0.88))
# In pixels. Enlarged, anything smaller looks like a face at some rotation.
_MIN_CLOSE_UP_WIDTH = 24
# A face below this fraction of the width of a reliable one is a bystander's, and is not rotated.
# Less finds more tilted heads in the background, at eight detections each.
_BYSTANDER_WIDTH = 0.75
# About what a face's score gains from being set upright. A rotated view of unreliable landmarks
# must lead by as much, since a masked face scores alike at every rotation.
_UPRIGHT_GAIN = 0.02


@dataclass(frozen=True, eq=False)
class Detection:
    score: float
    outline: Array  # a frame as wide as the face
    aspect: float  # the face's height over its width
    landmarks: Array  # the eyes, the nose and the corners of the mouth, as x + iy
    is_reliable: bool  # whether the landmarks need no close-up

    @cached_property
    def square(self) -> Array:
        """The frame of SFace's chip: the least-squares similarity from its landmarks to these."""
        scale, centre = _FIT_SIMILARITY @ self.landmarks
        return frame_at(centre.real, centre.imag, abs(scale), np.degrees(np.angle(scale)))

    @property
    def is_candidate(self) -> bool:
        """Whether it is a face, or is worth describing in case someone is recognised in it."""
        is_large = width_of(self.outline) >= _MIN_CLOSE_UP_WIDTH
        return self.score >= (_MIN_CANDIDATE_SCORE if is_large else MIN_FACE_SCORE)

    @property
    def yaw(self) -> float:
        """The nose's distance from the midline, in widths of the chip: 0 for a frontal face."""
        square, others = self.square, np.delete(self.landmarks, 2)
        return float(abs(((self.landmarks[2] - others.mean()) / complex(*square[:, 0])).real))


def detect(photo: SearchedPhoto, *, upright: bool = False) -> list[Detection]:
    """Whatever may be a face, best first. Those below `MIN_FACE_SCORE` are mostly not.

    A photo that shows no upright face is searched again rotated, unless it is `upright`.
    """
    found = _search(photo, _FINEST_SIDE, 0)
    if not _shows_upright_face(found):  # a head shot may show its face at the size of a close-up
        centre = frame_at(photo.size[0] / 2, photo.size[1] / 2, max(photo.size) / _CLOSE_UP_REACH)
        if face := _close_up(photo, centre, 0):
            found = _distinct([*found, _refined(photo, face, ())])
    for degrees in (90, -90, 180):
        if upright or _shows_upright_face(found):
            break
        found = _distinct(found + _search(photo, _ROTATED_SIDE, degrees))
    return found


def detect_in_crop(photo: SearchedPhoto) -> Detection | None:
    """The face of an image that is all face, from one close-up."""
    return _close_up(photo, whole_frame(photo.size), 0)


def _shows_upright_face(found: list[Detection]) -> bool:
    return any(face.score >= MIN_FACE_SCORE and abs(tilt_of(face.square)) < 60 for face in found)


def _search(photo: SearchedPhoto, finest: int, degrees: float) -> list[Detection]:
    width, height = photo.size[::-1] if degrees % 180 else photo.size
    frame = frame_at(photo.size[0] / 2, photo.size[1] / 2, width, degrees)
    longest, found = max(width, height), []
    for side in _sides(min(longest, finest)):
        size = max(1, round(width * side / longest)), max(1, round(height * side / longest))
        found += _detect_in_view(photo, frame, size)
    widest = max((width_of(face.outline) for face in found if face.is_reliable), default=0)
    kept = []
    for face in _distinct(found):
        is_bystander = width_of(face.outline) < _BYSTANDER_WIDTH * widest
        better = _refined(photo, face, () if is_bystander else _ROTATIONS)
        if better.score >= MIN_FACE_SCORE or not is_bystander:
            kept.append(better)
    return _distinct(kept)


def _sides(finest: int) -> list[float]:
    if finest <= _COARSEST_SIDE:
        return [finest]
    steps = int(np.ceil(np.log(finest / _COARSEST_SIDE) / np.log(_MAX_SIZE_STEP) - 1e-9))
    return np.geomspace(finest, _COARSEST_SIDE, steps + 1).tolist()


def _refined(
    photo: SearchedPhoto, face: Detection, rounds: Iterable[tuple[tuple[int, ...], float]]
) -> Detection:
    """The face in the close-up in which it scores best."""
    if face.is_reliable or width_of(face.outline) < _MIN_CLOSE_UP_WIDTH:
        return face
    tilt, others = tilt_of(face.square), [face]
    best = _close_up(photo, face.outline, tilt) or replace(face, score=_UNCONFIRMED * face.score)
    for rotations, min_score in rounds:
        if best.is_reliable:
            break
        rotated = _best(_close_up(photo, face.outline, tilt + degrees) for degrees in rotations)
        if rotated and not rotated.is_reliable and rotated.score > best.score - _UPRIGHT_GAIN:
            rotated = _best([rotated, _close_up(photo, rotated.outline, tilt_of(rotated.square))])
        lead = 0 if rotated and rotated.is_reliable else _UPRIGHT_GAIN
        if rotated and rotated.score > max(best.score + lead, min_score):
            best, others = rotated, []
    if best.is_reliable or best.score < _MIN_CANDIDATE_SCORE:
        return best
    mirrored = _close_up(photo, best.outline, tilt_of(best.square), mirrored=True)
    return _averaged(best, [*others, *filter(None, [mirrored])])


def _averaged(face: Detection, others: list[Detection]) -> Detection:
    """Hidden landmarks are guesses, which err differently in each view. Weights are the odds."""
    views = [face, *others]
    odds = [view.score / (1.001 - view.score) for view in views]
    return replace(face, landmarks=np.average([view.landmarks for view in views], 0, odds))


def _best(faces: Iterable[Detection | None]) -> Detection | None:
    return max(filter(None, faces), key=lambda face: face.score, default=None)


def _close_up(
    photo: SearchedPhoto, outline: Array, degrees: float, mirrored: bool = False
) -> Detection | None:
    """The face in `outline`, as it is detected in a view that is rotated by `degrees`."""
    centre, width = outline[:, 2], width_of(outline)
    frame = frame_at(centre[0], centre[1], _CLOSE_UP_REACH * width, degrees)
    for face in _detect_in_view(photo, frame, (_CLOSE_UP_SIDE, _CLOSE_UP_SIDE), mirrored):
        is_near = np.linalg.norm(face.outline[:, 2] - centre) < 0.5 * width
        if is_near and width_of(face.outline) > 0.5 * width:
            return face
    return None


def _detect_in_view(
    photo: SearchedPhoto, frame: Array, size: Size, mirrored: bool = False
) -> list[Detection]:
    to_photo = composed(frame, frame_at(-0.5, -size[1] / size[0] / 2, 1 / size[0]))
    view, found = photo.view(frame, size, fill=_GREY), []
    for row in run_yunet(view[:, ::-1] if mirrored else view):
        (left, top, width, height), score = row[:4], row[14]
        landmarks = row[4:14:2] + 1j * row[5:14:2] + (0.5 + 0.5j)
        if mirrored:
            left, landmarks = size[0] - left - width, size[0] - landmarks.conj()[[1, 0, 2, 4, 3]]
        outline = frame_at(left + width / 2, top + height / 2, width)
        in_view = Detection(score, outline, height / width, landmarks, False)
        if min(width, height, width_of(in_view.square)) < 1:
            continue
        is_reliable = (
            score >= _RELIABLE_SCORE
            and width >= _RELIABLE_WIDTH
            and abs(tilt_of(in_view.square)) <= _RELIABLE_TILT
        )
        landmarks = landmarks * complex(*to_photo[:, 0]) + complex(*to_photo[:, 2])
        found.append(
            Detection(score, composed(to_photo, outline), height / width, landmarks, is_reliable)
        )
    return found


def _distinct(faces: Iterable[Detection]) -> list[Detection]:
    """Of detections that overlap, the best alone."""
    kept: list[Detection] = []
    for face in sorted(faces, key=lambda face: (not face.is_reliable, -face.score)):
        if not any(_overlap(face.outline, other.outline) for other in kept):
            kept.append(face)
    return kept


def _overlap(first: Array, second: Array) -> bool:
    gap = np.linalg.norm(first[:, 2] - second[:, 2])
    return bool(gap < 0.45 * max(width_of(first), width_of(second)))
