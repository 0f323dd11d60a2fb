"""MATLAB files as Deng Cai's face data has them: a face per row of `fea`, and labels in `gnd`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from imaging.errors import InputError
from imaging.files.picture import Array

_MAX_VALUES = 2**30
_MAX_ASPECT = 2  # of a face's sides, either way round


def is_matlab_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return path.suffix.lower() == ".mat" or file.read(6) == b"MATLAB"


def read_faces(path: Path) -> tuple[Array, list[int]]:
    """The (N, H, W) faces, and their labels."""
    rows, labels = _variables(path)
    if rows.ndim == 2 and len(rows) != len(labels):
        rows = rows.T
    if rows.ndim != 2 or len(rows) != len(labels) or not rows.size:
        raise InputError(
            f"{path}: `fea` must have one row for each of `gnd`'s {len(labels)} labels"
        )
    if not all(x.dtype.kind in "fiu" and np.isfinite(x).all() for x in (rows, labels)) or any(
        labels % 1
    ):
        raise InputError(f"{path}: `fea` must hold finite numbers, and `gnd` whole numbers")
    faces = rows.reshape(len(rows), -1, _height(rows, path)).swapaxes(1, 2)  # stored by columns
    return np.ascontiguousarray(_scaled(faces)), [int(label) for label in labels]


def _variables(path: Path) -> tuple[Array, Array]:
    from scipy.io import loadmat, whosmat

    try:
        shapes = {name: shape for name, shape, _ in whosmat(str(path), appendmat=False)}
        if missing := {"fea", "gnd"} - set(shapes):
            raise InputError(f"{path}: it has no `{min(missing)}`; it needs `fea` and `gnd`")
        if max(math.prod(shapes[name]) for name in ("fea", "gnd")) > _MAX_VALUES:
            raise InputError(f"{path}: refused: it claims more than 2³⁰ values")
        found = loadmat(str(path), appendmat=False, variable_names=["fea", "gnd"])
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{path}: a MATLAB 7.3 file; save it again with -v7") from None
    except Exception as error:  # the reader raises anything at all on damaged data
        raise InputError(f"{path}: not a MATLAB file, or a damaged one") from error
    return _dense(found["fea"]), _dense(found["gnd"]).ravel()


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def _height(rows: Array, path: Path) -> int:
    """The file does not say. At the true height, each column is most like the next."""
    length, sample = rows.shape[1], rows[:100].astype(np.float32)
    low, high = (math.sqrt(length * aspect) for aspect in (1 / _MAX_ASPECT, _MAX_ASPECT))
    heights = [h for h in range(math.ceil(low), min(int(high) + 1, length)) if length % h == 0]
    if not heights:
        raise InputError(f"{path}: a row of {length} values is not the shape of a face")
    return min(heights, key=lambda height: np.abs(sample[:, height:] - sample[:, :-height]).mean())


def _scaled(faces: Array) -> Array:
    """Bytes stay bytes, whatever type held them. Anything else, such as unit rows, gets 0 to 1."""
    low, high = min(float(faces.min()), 0), float(faces.max())
    if low == 0 and 1 < high <= 255 and not np.any(faces % 1):
        return faces.astype(np.uint8)
    return np.asarray((faces - low) / (high - low or 1), np.float32)
