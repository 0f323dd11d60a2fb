"""Learned features: SFace's embedding, which pose, age and expression change little."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from facerec.models.networks import EMBEDDING_LENGTH, run_sface
from imaging.files.picture import Array
from solvers.runtime import thread_map

# A face whose mean is below this, where white is 1, is brightened to it. SFace knows well-lit
# faces; more helps in deep shadow, and starts to change faces that needed no help.
_MIN_BRIGHTNESS = 0.35
_FACE_IN_CHIP = np.s_[30:100, 25:87]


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
