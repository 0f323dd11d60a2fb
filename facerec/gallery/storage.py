"""The gallery file: a NumPy archive with no pickle in it. docs/gallery-format.md describes it."""

import io
import json
import re
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from facerec.describe import FOR_GALLERIES, features_named
from facerec.find.framing import Framing
from facerec.gallery.contents import Contents, Entry, without
from facerec.images import width_of
from facerec.models import EMBEDDING_LENGTH
from facerec.options import MAX_SIDE, MIN_SIDE
from imaging.errors import InputError
from imaging.files.atomic import replacing
from imaging.files.picture import Array

FORMAT = "sparsight-gallery"
VERSION = 4
MAX_BYTES = 8 * 2**30
_MAX_HEADER_BYTES = 2**26

Fields = dict[str, Any]


def _from_version_1(fields: Fields) -> Fields:
    """It has no learned features, and does not say what size its crops came in."""
    return fields | {"threshold": fields["bar"], "crop_size": None, "square": None}


def _from_version_2(fields: Fields) -> Fields:
    """It has no qualities or digests."""
    count = len(fields["faces"])
    is_learned, has_crops = fields["features"] == "learned", fields["crop_size"] is not None
    return fields | {
        "qualities": np.ones(count, np.float32),
        "digests": np.zeros(count, np.uint64),
        "aligned": is_learned and has_crops,
    }


def _from_version_3(fields: Fields) -> Fields:
    """It has one threshold. Those that it lacks are calibrated when they are first needed."""
    name = "joined" if fields["features"] == "learned" else fields["features"]
    is_unused = name == "joined" and fields["crop_size"] is None
    return fields | {"thresholds": {} if is_unused else {name: fields["threshold"]}}


# MIGRATIONS[v] turns the fields of a version-v file, arrays included, into those of version v + 1.
MIGRATIONS: dict[int, Callable[[Fields], Fields]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}


def write_gallery(path: Path, contents: Contents) -> None:
    arrays = {"faces": contents.faces, "people": contents.people.astype(np.int32)}
    arrays |= {"qualities": contents.qualities, "digests": contents.digests}
    if contents.features.uses_embeddings:
        arrays["embeddings"] = contents.embeddings
    if sum(array.nbytes for array in arrays.values()) > MAX_BYTES:
        raise InputError(f"{path}: a gallery may hold at most {MAX_BYTES >> 30} GiB of faces")
    square = contents.framing.square
    header = {
        "format": FORMAT,
        "version": VERSION,
        "names": contents.names,
        "features": contents.features.name,
        "dimensions": contents.features.dimensions,
        "thresholds": dict(contents.thresholds),
        "crop_size": contents.framing.crop_size,
        "square": None if square is None else square.tolist(),
        "aligned": contents.framing.is_aligned,
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    require_replaceable(path)
    with replacing(path, private=True) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def require_present(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path}: no such gallery; make one with `facerec train`")


def require_replaceable(path: Path) -> None:
    """Only a gallery, whole or cut short, gives way to a gallery: never a photo or a library."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a gallery is a file")
    if path.exists():
        with path.open("rb") as file:
            head = file.read(64)
        if head and not re.match(rb"PK\x03\x04.{26}(faces|header)\.npy", head, re.DOTALL):
            raise InputError(f"{path} is not a gallery, and will not be replaced")


def read_gallery(path: Path) -> Contents:
    require_present(path)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _checked(_upgraded(archive))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except MemoryError:
            raise InputError(f"{path}: not enough memory to open this gallery") from None
        except Exception as error:  # zipfile, NumPy and json each have their own for damage
            raise InputError(f"{path}: not a gallery, or a damaged one") from error


def backup_of(path: Path) -> Path:
    return path.with_name(path.name + ".bak")


def keep_backup(path: Path) -> Path | None:
    if not path.exists():
        return None
    backup = backup_of(path)
    with path.open("rb") as old, replacing(backup, private=True) as file:
        shutil.copyfileobj(old, file)
    return backup


def remove_people(path: Path, is_unwanted: Callable[[Entry], bool], n_jobs: int | None) -> bool:
    """Return whether the file held any of them. It may be absent, and goes if nobody is left."""
    if not path.exists():
        return False
    before = read_gallery(path)
    after = without(before, is_unwanted, n_jobs)
    if not after.names:
        path.unlink()
    elif after is not before:
        write_gallery(path, after)
    return after is not before


def _upgraded(archive: zipfile.ZipFile) -> Fields:
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES + 2 * _MAX_HEADER_BYTES:
        raise InputError(f"it claims more than the {MAX_BYTES >> 30} GiB that a gallery may hold")
    if archive.getinfo("header.npy").file_size > _MAX_HEADER_BYTES:
        raise ValueError("an absurd header")
    fields = json.loads(_array(archive, "header.npy").tobytes())
    if fields["format"] != FORMAT:
        raise ValueError("another format")
    if (version := fields["version"]) > VERSION:
        raise InputError(f"a version {version} gallery, from a newer release; upgrade sparsight")
    fields |= {name.removesuffix(".npy"): _array(archive, name) for name in archive.namelist()}
    for old in range(version, VERSION):
        fields = MIGRATIONS[old](fields)
    return fields


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """Reading the member whole checks its CRC before NumPy parses it."""
    return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)


def _checked(fields: Fields) -> Contents:
    faces, people, names = fields["faces"], fields["people"], tuple(fields["names"])
    qualities, digests = fields["qualities"], fields["digests"]
    dimensions = fields.get("dimensions")
    consistent = (
        faces.dtype == np.uint16
        and faces.ndim == 3
        and MIN_SIDE <= min(faces.shape[1:]) <= max(faces.shape[1:]) <= MAX_SIDE
        and people.dtype.kind == "i"
        and people.shape == qualities.shape == digests.shape == faces.shape[:1]
        and (qualities.dtype, digests.dtype) == (np.float32, np.uint64)
        and np.all((qualities >= 0) & (qualities <= 1))
        and np.array_equal(np.unique(people), np.arange(len(names)))
        and all(isinstance(name, str | int) for name in names)
        and len(set(names)) == len(names)
        and fields["features"] in FOR_GALLERIES
        and (FOR_GALLERIES[fields["features"]].projection is None) == (dimensions is None)
        and (dimensions is None or (type(dimensions) is int and dimensions > 1))
        and all(0 < threshold <= 1 for threshold in fields["thresholds"].values())
    )
    if not consistent:
        raise ValueError("inconsistent fields")
    features = features_named(fields["features"], dimensions)
    return Contents(
        faces,
        _embeddings(fields),
        qualities,
        people,
        names,
        features,
        fields["thresholds"],
        digests,
        _framing(fields),
    )


def _embeddings(fields: Fields) -> Array:
    count = len(fields["faces"])
    if not FOR_GALLERIES[fields["features"]].uses_embeddings:
        return np.empty((count, 0), np.float32)
    rows = fields["embeddings"]
    is_shaped = rows.dtype == np.float32 and rows.shape == (count, EMBEDDING_LENGTH)
    if not (is_shaped and np.allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-3)):
        raise ValueError("embeddings that are not unit rows")
    return rows


def _framing(fields: Fields) -> Framing:
    crop_size, square = None, None
    if fields["crop_size"] is not None:
        width, height = map(int, fields["crop_size"])
        if min(crop_size := (width, height)) < 1:
            raise ValueError("crops of no size")
    if FOR_GALLERIES[fields["features"]].uses_embeddings:
        square = np.array(fields["square"], float).reshape(2, 3)
        if not (np.abs(square).max() < 10 and width_of(square) > 0.05):
            raise ValueError("an absurd square")
    if fields["aligned"] and (square is None or crop_size is None):
        raise ValueError("aligned crops with no place for the chip")
    return Framing(fields["faces"].shape[:0:-1], crop_size, square, bool(fields["aligned"]))
