"""Running YuNet and SFace, from any number of threads."""

import functools
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np

from facerec.models import HOW_TO_FETCH, SFACE, YUNET, MissingModelsError, ModelFile, models_folder
from imaging.files.picture import Array
from imaging.networks import NetworkPool
from solvers.runtime import SharedLimit

# YuNet reports nothing below this score. Less finds more tilted faces, at a close-up each.
_MIN_SCORE = 0.4
# It merges boxes that overlap by more than this, as its publisher's demo does.
_MAX_OVERLAP = 0.3


def require_models() -> None:
    for model in (YUNET, SFACE):
        _pool(model)


def run_yunet(image: Array) -> Array:
    """One row per face of an 8-bit RGB image: x, y, width, height, five (x, y) landmarks, score."""
    with _pool(YUNET).borrowed() as detector:
        detector.setInputSize((image.shape[1], image.shape[0]))
        rows = detector.detect(cv2.cvtColor(image, cv2.COLOR_RGB2BGR))[1]
    return np.empty((0, 15)) if rows is None else rows[np.isfinite(rows).all(axis=1)].astype(float)


def run_sface(chip: Array) -> Array:
    """The unit embedding of an 8-bit RGB chip."""
    with _pool(SFACE).borrowed() as network:
        network.setInput(np.ascontiguousarray(chip.transpose(2, 0, 1)[None], np.float32), "data")
        embedding = network.forward()[0]
        return embedding / max(np.linalg.norm(embedding), 1e-12)


def _limit_opencv() -> Callable[[], None]:
    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    return lambda: cv2.setNumThreads(before)


# Photos are spread over our own threads, which gains more than OpenCV's do within one network.
serial_opencv = SharedLimit(_limit_opencv)


def _pool(model: ModelFile) -> NetworkPool:
    return _pool_from(model, models_folder().absolute())


@functools.cache
def _pool_from(model: ModelFile, folder: Path) -> NetworkPool:
    if fault := model.fault(path := folder / model.name):
        raise MissingModelsError(f"{path}: {fault}; {HOW_TO_FETCH}")
    content = np.frombuffer(path.read_bytes(), np.uint8)
    if model == SFACE:  # `FaceRecognizerSF` fails on the quantised file
        return NetworkPool(lambda: cv2.dnn.readNetFromONNX(content))
    settings = np.empty(0, np.uint8), (320, 320), _MIN_SCORE, _MAX_OVERLAP
    return NetworkPool(lambda: cv2.FaceDetectorYN.create("onnx", content, *settings))
