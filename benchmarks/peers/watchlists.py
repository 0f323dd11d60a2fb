"""Galleries of every shape, and head shots, beside the nearest cosine on the same embeddings."""

import contextlib
import io
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from benchmarks.harness import Page
from benchmarks.peers.everyday import lfw, masked
from benchmarks.problems import photos
from facerec.command.cli import app
from facerec.describe import embeddings_of
from facerec.find.finder import Finder, find_in_each
from facerec.gallery.storage import read_gallery
from facerec.images import off_centre
from facerec.networks import serial_opencv
from imaging import Picture, write_image
from imaging.commands import terminal
from imaging.files.picture import Array

Form = Callable[[Array], Array]
People = dict[str, list[Array]]


class Trial(NamedTuple):
    enrolled: People
    probes: list[tuple[str | None, Array]]  # a stranger has no name


@dataclass
class Tally:
    """For each probe: its name, our nearest person and name, and the nearest by cosine."""

    truth: list[str | None] = field(default_factory=list)
    nearest: list[str | None] = field(default_factory=list)
    named: list[str | None] = field(default_factory=list)
    by_cosine: list[str | None] = field(default_factory=list)
    cosines: list[float] = field(default_factory=list)

    def rates(self, answers: Sequence[str | None]) -> tuple[float, float]:
        """The percentages of known probes that are named right, and of strangers named."""
        pairs = list(zip(answers, self.truth, strict=True))
        right = [answer == name for answer, name in pairs if name]
        return 100 * np.mean(right), 100 * np.mean([bool(a) for a, name in pairs if not name] or 0)

    def cosine_names(self, threshold: float) -> list[str | None]:
        pairs = zip(self.by_cosine, self.cosines, strict=True)
        return [name if cosine > threshold else None for name, cosine in pairs]


def run(page: Page) -> None:
    page.say("# Watchlists of every shape, and head shots")
    page.say(
        "Percentages from `facerec train` and `facerec identify` with no options, on LFW. The"
        " thresholds were set on alternate people. Every probe here, known or stranger, is one"
        " of the others. The baseline names the nearest enrolled embedding, above the cosine"
        " that 1% of the first half's strangers reach with 79 people × 5 photos."
    )
    tuning = tally([whole_gallery(page, half=0)])
    strangers = [c for c, name in zip(tuning.cosines, tuning.truth, strict=True) if not name]
    threshold, rows, results = np.quantile(strangers, 0.99), [], {}
    for title, trials in experiments(page):
        results[title] = found = tally(trials)
        (first, _), (right, passed) = found.rates(found.nearest), found.rates(found.named)
        theirs = found.rates(found.by_cosine)[0], *found.rates(found.cosine_names(threshold))
        page.check(f"{title}: strangers named", passed, 1, at_most=True)
        counts = f"{sum(map(bool, found.truth))}; {found.truth.count(None)}"
        ours = first, right, passed
        rows.append(
            [title, counts, *(f"{a:.1f} ({b:.1f})" for a, b in zip(ours, theirs, strict=True))]
        )
    whole = results["79 × 5"]
    page.check("79 × 5: named right", whole.rates(whole.named)[0], 99)
    for title in (title for title in results if title.startswith("Head shots")):
        like = results["79 × 5, masked"] if "masked" in title else whole
        loss = like.rates(like.nearest)[0] - results[title].rates(results[title].nearest)[0]
        page.check(f"{title}: points lost at rank 1", loss, 2, at_most=True)
    header = ["People × photos", "Known; strangers", "Rank 1", "Named right", "Strangers named"]
    page.table(header, rows)
    page.say(
        f"The baseline is in brackets, at a cosine of {threshold:.2f}. A person's 200 photos are"
        " seven real ones in random tilts, lights and sizes; real ones would differ more. The"
        " uneven gallery has one such person, and 1 to 5 photos of the others. Head shots are"
        " the central squares of the photos, in which a face is about 100 pixels wide, for 79"
        " people × 5. Masks are drawn on the probes alone."
    )


def regulars() -> People:
    people: People = {}
    for i in sorted(lfw()[0] + lfw()[1]):
        people.setdefault(photos("lfw")[i].label, []).append(photos("lfw")[i].pixels)
    return people


def probes_of(people: People, start: int) -> list[tuple[str | None, Array]]:
    return [(name, image) for name, own in people.items() for image in own[start:]]


def lone_photos(half: int) -> list[tuple[str | None, Array]]:
    return [(None, photos("lfw")[i].pixels) for i in lfw()[2][half::2]]


def whole_gallery(
    page: Page, half: int = 1, each: int = 5, form: Form = np.asarray, mask: Form = np.asarray
) -> Trial:
    people = dict(list(regulars().items())[: page.pick(None, 6)])
    probes = (
        probes_of(dict(list(people.items())[half::2]), 5) + lone_photos(half)[: page.pick(None, 9)]
    )
    enrolled = {name: list(map(form, own[:each])) for name, own in people.items()}
    return Trial(enrolled, [(name, form(mask(image))) for name, image in probes])


def experiments(page: Page) -> Iterator[tuple[str, list[Trial]]]:
    people, strangers, rng = regulars(), lone_photos(1), np.random.default_rng(0)
    names = list(people)[1::2]
    yield "79 × 5", [whole_gallery(page)]
    if page.quick:
        return
    yield "79 × 1", [whole_gallery(page, each=1)]
    lone = {f"lone {i}": [image] for i, (_, image) in enumerate(lone_photos(0) + strangers)}
    known, others = ({name: people[name] for name in some} for some in (names[:12], names[12:]))
    enrolled = dict(list(lone.items())[12:]) | {name: own[:1] for name, own in known.items()}
    yield (
        "600 × 1",
        [Trial(enrolled, probes_of(known, 1) + [(None, x) for _, x in probes_of(others, 0)])],
    )
    yield (
        "1 × 5",
        [
            Trial(
                {name: people[name][:5]},
                probes_of({name: people[name]}, 5) + strangers[i % 10 :: 10],
            )
            for i, name in enumerate(names)
        ],
    )
    many = {name: [retaken(people[name][i % 7], rng) for i in range(200)] for name in names[:3]}
    yield (
        "1 × 200",
        [
            Trial({name: own}, probes_of({name: people[name]}, 7) + strangers)
            for name, own in many.items()
        ],
    )
    few = {name: own[: 1 + i % 5] for i, (name, own) in enumerate(people.items())}
    probes = probes_of({name: people[name] for name in names}, 7) + strangers
    yield "Uneven", [Trial(few | {names[0]: many[names[0]]}, probes)]
    yield "79 × 5, masked", [whole_gallery(page, mask=masked)]
    for side in (150, 120, 90):
        yield f"Head shots of {side} pixels", [whole_gallery(page, form=head_shot(side))]
        yield (
            f"Head shots of {side} pixels, masked",
            [whole_gallery(page, form=head_shot(side), mask=masked)],
        )


def head_shot(side: int) -> Form:
    middle = slice(125 - side // 2, 125 + side // 2)
    return lambda photo: cv2.resize(
        photo[middle, middle], (160, 160), interpolation=cv2.INTER_CUBIC
    )


def retaken(photo: Array, rng: np.random.Generator) -> Array:
    motion = cv2.getRotationMatrix2D((125, 125), rng.uniform(-15, 15), 1)
    moved = cv2.warpAffine(
        np.atleast_3d(photo)[:, :: rng.choice([-1, 1])] / 255, motion, (250, 250)
    )
    light = np.exp(np.add.outer(*np.outer(rng.normal(0, 0.6, 2), np.linspace(-1, 1, 250))))
    lit = np.atleast_3d(moved) ** rng.uniform(0.6, 1.6) * light[..., None] + rng.normal(
        0, 0.03, (250, 250, 1)
    )
    return cv2.resize(np.uint8(255 * lit.clip(0, 1)), (int(rng.integers(120, 250)),) * 2)


def command(*words: object) -> list[dict]:
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        code = terminal.run(app, [*map(str, words), "--json"])
    if code:
        raise RuntimeError(err.getvalue())
    return [json.loads(line) for line in out.getvalue().splitlines()]


def save_all(folder: Path, images: Sequence[Array]) -> None:
    folder.mkdir(parents=True)
    for number, image in enumerate(images):
        write_image(folder / f"{number:04}.bmp", Picture(image))


def tally(trials: Sequence[Trial]) -> Tally:
    found = Tally()
    for trial in trials:
        names, images = zip(*trial.probes, strict=True)
        with tempfile.TemporaryDirectory() as folder:
            for name, own in trial.enrolled.items():
                save_all(Path(folder, "people", name), own)
            save_all(Path(folder, "probes"), images)
            command(
                "train", Path(folder, "people"), "--model", model := Path(folder, "gallery.npz")
            )
            records = command("identify", Path(folder, "probes"), "--model", model)
            add_cosines(found, model, images)
        found.truth += names
        for record, image in zip(records, images, strict=True):
            faces = record["faces"]
            face = min(faces, key=lambda each: off_centre(each["box"], image.shape), default=None)
            found.named.append(face and face["label"])
            found.nearest.append(face and face["candidates"][0]["label"])
    return found


def add_cosines(found: Tally, model: Path, images: Sequence[Array]) -> None:
    gallery = read_gallery(model)
    with serial_opencv():
        everyone = find_in_each(Finder(gallery.framing, gallery.faces), images, False, None)
        central = [
            sorted(faces, key=lambda face, image=image: off_centre(face.box, image.shape))[:1]
            for faces, image in zip(everyone, images, strict=True)
        ]
        rows = iter(embeddings_of([face for one in central for face in one], None))
    for one in central:
        cosines = gallery.embeddings @ next(rows) if one else np.zeros(1)
        found.by_cosine.append(gallery.names[gallery.people[cosines.argmax()]] if one else None)
        found.cosines.append(float(cosines.max()))
