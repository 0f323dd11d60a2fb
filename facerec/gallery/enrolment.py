"""From training photos to a gallery's contents."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from facerec.classify.alignment import aligned_to
from facerec.describe import GRADIENT, embeddings_of
from facerec.find.finder import Finder, find_in_each, image_batches
from facerec.find.framing import FoundFace
from facerec.gallery.contents import Contents, Entry, contents_of, entries_of
from facerec.gallery.screening import (
    TrainingPhoto,
    candidates_in,
    choose,
    screened,
    warn_about_photo,
)
from facerec.gallery.setup import set_up
from facerec.images import as_floats, as_stored
from facerec.match import Label
from facerec.networks import require_models, serial_opencv
from facerec.options import Training
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers.runtime import serial_blas


class _Searched(NamedTuple):
    """A training photo's faces, the most prominent first."""

    faces: list[FoundFace]
    embeddings: Array
    digest: int
    source: str


def train(photos: Iterable[TrainingPhoto], training: Training, n_jobs: int | None) -> Contents:
    """A new gallery. The first batch of photos sets its framing, so that not all are held."""
    stream = image_batches(photos, lambda photo: photo.pixels)
    first = next(stream)
    with serial_opencv(), serial_blas():
        features, finder = set_up([photo.pixels for photo in first], training)
        empty = contents_of([], features, finder.framing)
        return _with_photos(
            empty, finder, chain([first], stream), training.crop, n_jobs, is_new=True
        )


def enrol(
    contents: Contents, photos: Iterable[TrainingPhoto], are_crops: bool, n_jobs: int | None
) -> Contents:
    if not contents.names:
        was_auto = contents.features.uses_embeddings and not contents.framing.is_aligned
        if was_auto:
            require_models()
        features = "auto" if was_auto else contents.features.name
        training = Training(
            contents.framing.size, None, features, are_crops, contents.features.dimensions
        )
        return train(photos, training, n_jobs)
    if contents.features.uses_embeddings:
        require_models()
    finder = Finder(contents.framing, contents.faces)
    with serial_opencv(), serial_blas():
        stream = image_batches(photos, lambda photo: photo.pixels)
        return _with_photos(contents, finder, stream, are_crops, n_jobs, is_new=False)


def _with_photos(
    contents: Contents,
    finder: Finder,
    stream: Iterable[list[TrainingPhoto]],
    are_crops: bool,
    n_jobs: int | None,
    is_new: bool,
) -> Contents:
    """Only a new gallery leaves out misfiled photos: to enrol one is to insist on it."""
    by_person: dict[Label, list[_Searched]] = defaultdict(list)
    for batch in stream:
        for label, searched in _search(finder, batch, are_crops, n_jobs):
            by_person[label].append(searched)
        batch.clear()
    if not by_person:
        raise InputError("no face was found to enrol")
    entries = entries_of(contents)
    for label in list(by_person):
        entries += _new_entries(contents, label, by_person.pop(label))
    entries = screened(entries, contents.features, drops_misfiled=is_new)
    return contents_of(entries, contents.features, contents.framing, n_jobs)


def _search(
    finder: Finder, photos: Sequence[TrainingPhoto], are_crops: bool, n_jobs: int | None
) -> Iterator[tuple[Label, _Searched]]:
    everyone = find_in_each(finder, [photo.pixels for photo in photos], are_crops, n_jobs)
    found = [
        candidates_in(photo, faces, finder) for photo, faces in zip(photos, everyone, strict=True)
    ]
    rows = np.empty((sum(map(len, found)), 0), np.float32)
    if finder.framing.square is not None:
        rows = embeddings_of(list(chain(*found)), n_jobs)
    embeddings = np.split(rows, np.cumsum([len(faces) for faces in found]))
    for photo, faces, own in zip(photos, found, embeddings, strict=False):
        if faces:
            yield (
                photo.label,
                _Searched(list(map(_compact, faces)), own, photo.digest, photo.source),
            )
        else:
            where = " where it is tagged" if photo.box else ""
            warn_about_photo(f"skipped {photo.source}: no face found{where}")


def _compact(face: FoundFace) -> FoundFace:
    """Without what enrolment no longer needs."""
    surroundings = None if face.is_crop else face.surroundings
    pixels = as_stored(face.pixels)
    return replace(face, pixels=pixels, chip=None, registered_chip=None, surroundings=surroundings)


def _new_entries(contents: Contents, label: Label, photos: list[_Searched]) -> list[Entry]:
    """One person's faces: one from each photo, aligned to the others where they need it."""
    own = contents.people == (contents.names.index(label) if label in contents.names else -1)
    chosen = _chosen_faces(contents, own, label, photos)
    faces = [photo.faces[i] for photo, i in zip(photos, chosen, strict=True)]
    all_faces, entries = np.array([*(face.pixels for face in faces), *contents.faces[own]]), []
    for i, (photo, face) in enumerate(zip(photos, faces, strict=True)):
        pixels, embedding = face.pixels, photo.embeddings[chosen[i]]
        if face.surroundings and len(all_faces) > 1:
            others, around = as_floats(np.delete(all_faces, i, axis=0)), face.surroundings
            pixels = as_stored(aligned_to(others, as_floats(around.pixels), around.frame))
        details = face.quality, photo.digest, label, photo.source, face.is_clear
        entries.append(Entry(pixels, embedding, *details))
    return entries


def _chosen_faces(
    contents: Contents, own: Array, label: Label, photos: list[_Searched]
) -> list[int]:
    if all(len(photo.faces) == 1 for photo in photos):
        return [0] * len(photos)
    if contents.features.uses_embeddings:
        vectors, known = [photo.embeddings for photo in photos], contents.embeddings[own]
    else:
        vectors = [GRADIENT.describe(photo.faces) for photo in photos]
        known = GRADIENT.vectors_of(contents.faces[own]) if own.any() else vectors[0][:0]
    choices = choose(vectors, known)
    for photo, choice in zip(photos, choices, strict=True):
        if choice.is_guess:
            place = "{},{} {}×{}".format(*photo.faces[choice.face].box)
            warn_about_photo(
                f"{photo.source} shows {len(photo.faces)} faces, and no other photo settles which"
                f" is {label}; the one at {place} is taken"
            )
    return [choice.face for choice in choices]
