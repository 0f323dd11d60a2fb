"""The two pretrained networks: their files, checking those, and running them."""

import functools
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from platformdirs import user_cache_path

from imaging.errors import InputError
from imaging.files.picture import Array
from imaging.networks import NetworkPool
from solvers.runtime import SharedLimit

HOW_TO_FETCH = "run `facerec fetch models`"

CHIP_SIDE = 112  # SFace takes a square of this many pixels
EMBEDDING_LENGTH = 128
# YuNet reports nothing below this score. Less finds more tilted faces, at a close-up each.
_MIN_SCORE = 0.4
# It merges boxes that overlap by more than this, as its publisher's demo does.
_MAX_OVERLAP = 0.3


class MissingModelsError(InputError):
    """A model file is absent, or is not the published one."""


class MissingModelsWarning(UserWarning):
    """Whole photos were enrolled without the networks."""


@dataclass(frozen=True)
class ModelFile:
    """A file of the OpenCV Zoo."""

    zoo_folder: str
    name: str
    n_bytes: int
    sha256: str

    def fault(self, path: Path) -> str | None:
        """Why a file is not the published one; None if it is."""
        if not path.is_file():
            return "no such model file"
        if (found := path.stat().st_size) != self.n_bytes:
            return f"cut short or another file: {found:,} bytes, not {self.n_bytes:,}"
        if hashlib.sha256(path.read_bytes()).hexdigest() != self.sha256:
            return "damaged or another file: its digest is wrong"
        return None


YUNET = ModelFile(
    "face_detection_yunet",
    "face_detection_yunet_2023mar.onnx",
    232_589,
    "8f2383e4dd3cfbb4553ea8718107fc0423210dc964f9f4280604804ed2552fa4",
)
SFACE = ModelFile(
    "face_recognition_sface",
    "face_recognition_sface_2021dec_int8bq.onnx",
    10_667_852,
    "fb143eea07838aa532d1c95df5f69899974ea0140e1fba05e94204be13ed74ee",
)


def cache_folder() -> Path:
    return user_cache_path("sparsight")


def models_folder() -> Path:
    return Path(os.environ.get("FACEREC_MODELS") or cache_folder()).expanduser()


def is_present(model: ModelFile) -> bool:
    """Whether there is a file of that name. It is checked when it is first used."""
    return (models_folder() / model.name).exists()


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
