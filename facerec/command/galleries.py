"""The commands that make, change, list and evaluate galleries."""

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from facerec.databases.photos import LabelledPhoto, labelled_photo, name_key
from facerec.databases.readers import load_database
from facerec.evaluation import Experiment
from facerec.gallery import storage
from facerec.gallery.api import Gallery
from facerec.gallery.contents import Entry, entries_of, face_digest
from facerec.gallery.screening import RepeatedPhotoWarning, checked_label
from facerec.match import Label
from facerec.models import HOW_TO_FETCH
from facerec.options import Query, Training
from imaging.commands import terminal
from imaging.commands.terminal import counted
from imaging.errors import InputError
from imaging.files.atomic import locked, require_writable, write_bytes
from imaging.files.formats import images_among
from imaging.files.metadata.companions import Folder
from imaging.files.picture import Array
from imaging.files.reader import read_bytes
from imaging.files.writer import encode_figure


def train(
    photos: Iterable[LabelledPhoto],
    training: Training,
    model: Path,
    as_json: bool,
    n_jobs: int | None,
) -> None:
    require_writable(model.parent)
    storage.require_replaceable(model)
    stream = iter(photos)
    first = list(islice(stream, 1))  # it may ask a question, which a progress bar would hide
    with terminal.progress_bar("Training") as show:
        images, labels, details = _columns(chain(first, stream), show)
        gallery = Gallery.from_images(images, labels, n_jobs=n_jobs, **details, **asdict(training))
    with locked(model):
        backup = storage.keep_backup(model)
        gallery.save(model)
        if backup:
            _say_what_was_replaced(backup, gallery)
    if training.features == "auto" and gallery.features == "gradient" and gallery.crop_size:
        terminal.note(f"For head shots and ID photos, {HOW_TO_FETCH} and train again.")
    _summarise(gallery, model, as_json)


def enroll(name: str, inputs: Sequence[Path], model: Path, crop: bool, n_jobs: int | None) -> bool:
    """Return whether the person now has every photo."""
    checked_label(name)
    paths = list(images_among(inputs, recursive=True))
    images, _, details = _columns(_readable(paths, name), lambda fraction: None)
    with _changing(model) as gallery, _counting(RepeatedPhotoWarning) as repeats:
        label = _as_enrolled(name, gallery)
        if label not in gallery.people:
            _warn_of_similar_names(name, gallery)
        added = gallery.enroll(label, images, crop=crop, n_jobs=n_jobs, **details)
    terminal.say(f"Enrolled {added} of {counted(len(paths), 'photo')} as {name}.")
    return added + len(repeats) == len(paths)


def remove(name: str, model: Path, n_jobs: int | None) -> None:
    """From the backup too, where they may have an earlier name."""
    storage.require_present(model)
    with locked(model):
        gallery = Gallery(contents := storage.read_gallery(model))
        label = _as_enrolled(name, gallery)
        faces = {face_digest(entry) for entry in entries_of(contents) if entry.label == label}
        photos = {entry.digest for entry in entries_of(contents) if entry.label == label} - {0}

        def is_theirs(entry: Entry) -> bool:
            was_renamed = entry.label not in gallery.people and (
                entry.digest in photos or face_digest(entry) in faces
            )
            return str(entry.label) == str(label) or was_renamed

        backup = storage.backup_of(model)
        try:
            was_in_backup = storage.remove_people(backup, is_theirs, n_jobs)
        except InputError as error:
            was_in_backup = False
            terminal.warn(f"{error}; it may still hold {name}")
        if was_in_backup and label not in gallery.people:
            terminal.say(f"Removed {name} from {backup}.")
            return
        gone = gallery.remove(label, n_jobs=n_jobs)
        gallery.save(model)
    terminal.say(f"Removed {name}, and {counted(gone, 'photo')}.")


def rename(old: str, new: str, model: Path, n_jobs: int | None) -> None:
    with _changing(model) as gallery:
        label, n_people = _as_enrolled(new, gallery), len(gallery.people)
        gallery.rename(_as_enrolled(old, gallery), label, n_jobs=n_jobs)
    done = f"Merged {old} into" if len(gallery.people) < n_people else f"Renamed {old} to"
    terminal.say(f"{done} {new}, who has {counted(gallery.people[label], 'photo')}.")


def info(model: Path, as_json: bool) -> None:
    gallery = Gallery.load(model)
    _summarise(gallery, model, as_json)
    if not as_json:
        terminal.say_table([(f"  {name}", count) for name, count in gallery.people.items()])


@contextmanager
def _changing(model: Path) -> Iterator[Gallery]:
    storage.require_present(model)
    with locked(model):
        yield (gallery := Gallery.load(model))
        gallery.save(model)


@contextmanager
def _counting(kind: type[Warning]) -> Iterator[list[Warning]]:
    """Show every warning as usual, and list those of one kind."""
    seen: list[Warning] = []
    show = warnings.showwarning

    def count_and_show(message: Any, *rest: Any) -> None:
        if isinstance(message, kind):
            seen.append(message)
        show(message, *rest)

    with warnings.catch_warnings(action="always", category=kind):
        warnings.showwarning = count_and_show  # type: ignore[assignment]
        yield seen


def _columns(
    photos: Iterable[LabelledPhoto], show: Callable[[float], None]
) -> tuple[Iterator[Array], list[str], dict[str, Any]]:
    """The images, labels and keywords for a gallery. The lists grow as the images are taken."""
    labels: list[str] = []
    details: dict[str, Any] = {"sources": [], "boxes": []}

    def images() -> Iterator[Array]:
        for photo in photos:
            labels.append(photo.label)
            details["sources"].append(photo.path)
            details["boxes"].append(photo.box)
            show(photo.fraction_read)
            yield photo.pixels

    return images(), labels, details


def _readable(paths: Sequence[Path], name: str) -> Iterator[LabelledPhoto]:
    listed = functools.cache(Folder)
    for path in paths:
        sidecar = (
            next(iter(listed(path.parent).sidecars(path.name)), None) if path.exists() else None
        )
        try:
            yield labelled_photo(
                read_bytes(path), name, str(path), sidecar.read_bytes if sidecar else None
            )
        except InputError as error:
            if len(paths) == 1:
                raise
            terminal.warn(str(error), "error")


def _as_enrolled(name: str, gallery: Gallery) -> Label:
    """A gallery that was made in Python may have numbers for names."""
    text = checked_label(name)
    return next((label for label in gallery.people if str(label) == text), text)


def _warn_of_similar_names(name: str, gallery: Gallery) -> None:
    for other in gallery.people:
        if name_key(str(other)) == name_key(name):
            terminal.warn(f"{other!r} is enrolled too; if that is {name!r}, merge them with rename")


def _say_what_was_replaced(backup: Path, gallery: Gallery) -> None:
    try:
        before = set(map(str, Gallery.load(backup).people))
    except InputError:  # a damaged file has nobody to lose
        before = set()
    if dropped := sorted(before - set(map(str, gallery.people))):
        terminal.warn(f"no longer enrolled, but still in {backup}: {', '.join(dropped)}")
    else:
        terminal.note(f"The gallery that was there is now {backup}.")


def _summarise(gallery: Gallery, model: Path, as_json: bool) -> None:
    people, (width, height) = gallery.people, gallery.size
    if as_json:
        record = {"model": str(model), "people": len(people), "faces": len(gallery)}
        details = {"size": [width, height], "features": gallery.features, "photos": people}
        terminal.say_json(record | details | {"crop_size": gallery.crop_size})
    else:
        counts = f"{counted(len(people), 'person', 'people')}, {counted(len(gallery), 'face')}"
        images = (
            "crops of {}×{}".format(*gallery.crop_size) if gallery.crop_size else "whole photos"
        )
        terminal.say(
            f"{model}: {counts} of {width}×{height}, {gallery.features} features, from {images}"
        )


def evaluate(
    experiment: Experiment, trainings: Sequence[Training], queries: Sequence[Query], as_json: bool
) -> None:
    records = []
    with terminal.progress_bar("Evaluating") as show:
        for done, training in enumerate(trainings, 1):
            records += experiment.run(training, queries)
            show(done / len(trainings))
    if as_json:
        for record in records:
            terminal.say_json(record)
        return
    first = records[0]
    counts = f"{counted(first['probes'], 'probe')}, {counted(first['repeats'], 'repeat')}"
    terminal.say(f"{first['protocol']}: {first['gallery']:,} enrolled, {counts}")
    rows = [_row(record, queries[0].top) for record in records]
    terminal.say_table([list(rows[0]), *(list(row.values()) for row in rows)])


def _row(record: dict[str, Any], top: int) -> dict[str, str]:
    row = {key: record[key] for key in ("features", "occlusion", "solver")}
    row["size"] = "{}×{}".format(*record["size"])
    row["accuracy %"] = "{accuracy:.2f} ± {accuracy_std:.2f}".format(**record)
    if top > 1:
        row[f"top {top} %"] = f"{record['top_accuracy']:.1f}"
    row["named right %"] = f"{record['named_right']:.1f}"
    if record["strangers_named"] is not None:
        row["strangers named %"] = f"{record['strangers_named']:.1f}"
    return row | {"ms per probe": f"{record['ms_per_probe']:.1f}"}


def demo(folder: Path, n_jobs: int | None) -> None:
    require_writable(folder)
    images, labels = load_database("orl")
    gallery = Gallery.from_images(images[::2], labels[::2], n_jobs=n_jobs)
    probes, truth = images[1::2], labels[1::2]
    matches = gallery.identify(probes, threshold=0, n_jobs=n_jobs)
    right = np.mean([match.label == label for match, label in zip(matches, truth, strict=True)])
    terminal.say(f"Enrolled {len(gallery)} photos of {len(gallery.people)} people from ORL.")
    terminal.say(f"Of {len(probes)} other photos of them, {right:.1%} got the right name.")

    masked = probes[10].copy()
    masked[72:] = 20
    for name, image in (("plain", probes[10]), ("masked", masked)):
        (match,) = gallery.identify([image], n_jobs=n_jobs)
        write_bytes(
            path := folder / f"face-{name}.png", encode_figure(gallery.explain(match), "png")
        )
        description = f"{match.label or 'unknown'}, confidence {match.confidence:.2f}"
        terminal.say(f"  {truth[10]}, {name}: {description}. Saved {path}")
    terminal.note("The faces are by courtesy of AT&T Laboratories Cambridge.")
