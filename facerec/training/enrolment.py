"""From training photos to a gallery's contents."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from facerec.alignment import aligned_to
from facerec.contents import Contents
from facerec.describe.vectors import embeddings_of, vectors_of
from facerec.find.batches import batches, find_in_each
from facerec.find.finder import Finder
from facerec.find.framing import FoundFace
from facerec.frames import as_floats, as_stored
from facerec.match import Label
from facerec.networks import EMBEDDING_LENGTH, require_models, serial_opencv
from facerec.options import Training
from facerec.stages import atoms_of
from facerec.training.audit import point_out_misfiled
from facerec.training.calibration import calibrate
from facerec.training.choosing import choose, prominence
from facerec.training.layout import lay_out
from facerec.training.photos import TrainingPhoto, point_out
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers.running import serial_blas


class _Searched(NamedTuple):
    """A training photo's faces, the most prominent first."""

    faces: list[FoundFace]
    embeddings: Array
    source: str


class _Entry(NamedTuple):
    face: Array
    embedding: Array
    label: Label
    source: str | None  # None for a face that was enrolled before


def train(photos: Iterable[TrainingPhoto], training: Training, n_jobs: int | None) -> Contents:
    """A new gallery. The first batch of photos sets its framing, so that not all are held."""
    stream = batches(photos, lambda photo: photo.pixels)
    first = next(stream)
    with serial_opencv(), serial_blas():
        features, finder = lay_out([photo.pixels for photo in first], training)
        faces = np.empty((0, *finder.framing.size[::-1]), np.uint16)
        embeddings = np.empty((0, EMBEDDING_LENGTH if features == "learned" else 0), np.float32)
        empty = Contents(faces, embeddings, np.empty(0, np.int32), (), features, finder.framing)
        return _with_photos(empty, finder, chain([first], stream), training.crop, n_jobs)


def enrol(
    contents: Contents, photos: Iterable[TrainingPhoto], are_crops: bool, n_jobs: int | None
) -> Contents:
    if not contents.names:
        return train(
            photos, Training(contents.framing.size, None, contents.features, are_crops), n_jobs
        )
    if contents.features == "learned":
        require_models()
    finder = Finder(contents.framing, contents.faces)
    with serial_opencv(), serial_blas():
        stream = batches(photos, lambda photo: photo.pixels)
        return _with_photos(contents, finder, stream, are_crops, n_jobs)


def without(contents: Contents, label: Label, n_jobs: int | None) -> Contents:
    return _filled(contents, [one for one in _entries(contents) if one.label != label], n_jobs)


def _with_photos(
    contents: Contents,
    finder: Finder,
    stream: Iterable[list[TrainingPhoto]],
    are_crops: bool,
    n_jobs: int | None,
) -> Contents:
    by_person: dict[Label, list[_Searched]] = defaultdict(list)
    for batch in stream:
        for label, searched in _search(finder, batch, are_crops, n_jobs):
            by_person[label].append(searched)
        batch.clear()
    if not by_person:
        raise InputError("no face was found to enrol")
    entries = _entries(contents)
    for label in list(by_person):
        entries += _new_entries(contents, label, by_person.pop(label))
    return _filled(contents, entries, n_jobs)


def _search(
    finder: Finder, photos: Sequence[TrainingPhoto], are_crops: bool, n_jobs: int | None
) -> Iterator[tuple[Label, _Searched]]:
    images = [photo.pixels for photo in photos]
    found = [
        sorted((f for f in faces if f.is_certain), key=lambda f: -prominence(f.box, image.shape))
        for image, faces in zip(
            images, find_in_each(finder, images, are_crops, n_jobs), strict=True
        )
    ]
    rows = np.empty((sum(map(len, found)), 0), np.float32)
    if finder.framing.square is not None:
        rows = embeddings_of(list(chain(*found)), n_jobs)
    embeddings = np.split(rows, np.cumsum([len(faces) for faces in found]))
    for photo, faces, own in zip(photos, found, embeddings, strict=False):
        if faces:
            yield photo.label, _Searched([_lightened(face) for face in faces], own, photo.source)
        else:
            point_out(f"skipped {photo.source}: no face found")


def _lightened(face: FoundFace) -> FoundFace:
    """Without what enrolment no longer needs."""
    surroundings = None if face.is_crop else face.surroundings
    return replace(face, pixels=as_stored(face.pixels), chip=None, surroundings=surroundings)


def _new_entries(contents: Contents, label: Label, photos: list[_Searched]) -> list[_Entry]:
    """One person's faces: one from each photo, aligned to the others where they need it."""
    own = contents.people == (contents.names.index(label) if label in contents.names else -1)
    chosen = _chosen_faces(contents, own, label, photos)
    faces = [photo.faces[i] for photo, i in zip(photos, chosen, strict=True)]
    all_faces, entries = np.array([*(face.pixels for face in faces), *contents.faces[own]]), []
    for i, (photo, face) in enumerate(zip(photos, faces, strict=True)):
        pixels = face.pixels
        if face.surroundings and len(all_faces) > 1:
            others, around = as_floats(np.delete(all_faces, i, axis=0)), face.surroundings
            pixels = as_stored(aligned_to(others, as_floats(around.pixels), around.frame))
        entries.append(_Entry(pixels, photo.embeddings[chosen[i]], label, photo.source))
    return entries


def _chosen_faces(
    contents: Contents, own: Array, label: Label, photos: list[_Searched]
) -> list[int]:
    if all(len(photo.faces) == 1 for photo in photos):
        return [0] * len(photos)
    if contents.features == "learned":
        vectors, known = [photo.embeddings for photo in photos], contents.embeddings[own]
    else:
        vectors = [vectors_of(np.array([f.pixels for f in p.faces]), "gradient") for p in photos]
        known = vectors_of(contents.faces[own], "gradient") if own.any() else vectors[0][:0]
    choices = choose(vectors, known)
    for photo, choice in zip(photos, choices, strict=True):
        if choice.is_guess:
            place = "{},{} {}×{}".format(*photo.faces[choice.face].box)
            point_out(
                f"{photo.source} shows {len(photo.faces)} faces, and no other photo settles which"
                f" is {label}; the one at {place} is taken"
            )
    return [choice.face for choice in choices]


def _entries(contents: Contents) -> list[_Entry]:
    rows = zip(contents.faces, contents.embeddings, contents.people, strict=True)
    return [_Entry(face, embedding, contents.names[i], None) for face, embedding, i in rows]


def _filled(like: Contents, entries: list[_Entry], n_jobs: int | None) -> Contents:
    """Contents in an order that the order of enrolment does not change, and calibrated."""
    if not entries:
        parts = {key: getattr(like, key)[:0] for key in ("faces", "embeddings", "people", "names")}
        return replace(like, **parts, threshold=1.0)
    names = tuple(sorted({one.label for one in entries}, key=lambda n: (isinstance(n, str), n)))
    number = {name: i for i, name in enumerate(names)}
    entries.sort(key=lambda one: (number[one.label], _digest(one.face)))
    contents = replace(
        like,
        faces=np.array([one.face for one in entries]),
        embeddings=np.array([one.embedding for one in entries]),
        people=np.array([number[one.label] for one in entries], np.int32),
        names=names,
    )
    sources = [one.source for one in entries]
    entries.clear()  # calibration needs the memory that they hold
    atoms = atoms_of(contents, contents.kind, n_jobs)
    point_out_misfiled(contents, atoms, sources)
    return replace(contents, threshold=round(calibrate(atoms, n_jobs), 6))


def _digest(face: Array) -> bytes:
    return hashlib.sha1(face.tobytes(), usedforsecurity=False).digest()
