"""The files of the two pretrained networks. Any command may ask after them: this loads quickly."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_path

from imaging.errors import InputError

HOW_TO_FETCH = "run `facerec fetch models`"

CHIP_SIDE = 112  # SFace takes a square of this many pixels
EMBEDDING_LENGTH = 128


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
