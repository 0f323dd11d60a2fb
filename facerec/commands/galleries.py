"""train, enroll, remove and info."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from itertools import chain, islice
from pathlib import Path

from facerec import storage
from facerec.databases.loading import LabelledPhoto
from facerec.gallery import Gallery
from facerec.match import Label
from facerec.options import Training
from facerec.training.photos import checked_label
from imaging.commands import terminal
from imaging.commands.terminal import counted
from imaging.errors import InputError
from imaging.files.atomic import require_writable
from imaging.files.formats import images_among
from imaging.files.picture import Array
from imaging.files.reading import decode_pixels, read_bytes


def train(
    photos: Iterable[LabelledPhoto],
    training: Training,
    model: Path,
    as_json: bool,
    n_jobs: int | None,
) -> None:
    require_writable(model.parent)
    if model.is_dir():
        raise InputError(f"{model} is a folder; --model names the gallery's file")
    labels: list[Label] = []
    paths: list[str] = []
    stream = iter(photos)
    first = list(islice(stream, 1))  # it may ask a question, which a progress bar would hide

    def images(show: Callable[[float], None]) -> Iterator[Array]:
        """Each photo's label and path are listed just before they are asked for."""
        for photo in chain(first, stream):
            labels.append(photo.label)
            paths.append(photo.path)
            show(photo.share_read)
            yield photo.pixels

    with terminal.progress_bar("Training") as show:
        options = asdict(training)
        gallery = Gallery.from_images(images(show), labels, sources=paths, n_jobs=n_jobs, **options)
    with storage.locked(model):
        backup = storage.keep_backup(model)
        gallery.save(model)
    if backup:
        terminal.note(f"The gallery that was there is now {backup}.")
    _summarise(gallery, model, as_json)


def enroll(name: str, inputs: Sequence[Path], model: Path, crop: bool, n_jobs: int | None) -> bool:
    """Return whether every photo was enrolled."""
    checked_label(name)
    paths, read = list(images_among(inputs)), []

    def readable() -> Iterator[Array]:
        for path in paths:
            try:
                pixels = decode_pixels(read_bytes(path), str(path))
            except InputError as error:
                if len(paths) == 1:
                    raise
                terminal.warn(str(error), "error")
            else:
                read.append(path)
                yield pixels

    storage.require_present(model)
    with storage.locked(model):
        gallery = Gallery.load(model)
        label = _as_enrolled(name, gallery)
        added = gallery.enroll(label, readable(), crop=crop, sources=read, n_jobs=n_jobs)
        gallery.save(model)
    terminal.say(f"Enrolled {added} of {counted(len(paths), 'photo')} as {name}.")
    return added == len(paths)


def remove(name: str, model: Path, n_jobs: int | None) -> None:
    storage.require_present(model)
    with storage.locked(model):
        gallery = Gallery.load(model)
        gone = gallery.remove(_as_enrolled(name, gallery), n_jobs=n_jobs)
        gallery.save(model)
    terminal.say(f"Removed {name}, and {counted(gone, 'photo')}.")
    if (backup := storage.backup_of(model)).exists():
        terminal.note(f"{backup} is an older gallery, and may still hold them.")


def info(model: Path, as_json: bool) -> None:
    gallery = Gallery.load(model)
    _summarise(gallery, model, as_json)
    if not as_json:
        terminal.say_table([(f"  {name}", count) for name, count in gallery.people.items()])


def _as_enrolled(name: str, gallery: Gallery) -> Label:
    """A gallery that was made in Python may have numbers for names."""
    return next((label for label in gallery.people if str(label) == name), name)


def _summarise(gallery: Gallery, model: Path, as_json: bool) -> None:
    people, (width, height) = gallery.people, gallery.size
    if as_json:
        record = {"model": str(model), "people": len(people), "faces": len(gallery)}
        details = {"size": [width, height], "features": gallery.features, "photos": people}
        terminal.say_json(record | details)
    else:
        counts = f"{counted(len(people), 'person', 'people')}, {counted(len(gallery), 'face')}"
        terminal.say(f"{model}: {counts} of {width}×{height}, {gallery.features} features")
