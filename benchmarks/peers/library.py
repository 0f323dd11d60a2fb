"""The photo library: grouping beside DBSCAN, and the time of scans and of large collections."""

import subprocess
import sys
import tempfile
import zipfile
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import chdir, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from sklearn.cluster import DBSCAN

from benchmarks.harness import DATA, Page, timed
from benchmarks.peers.commands import cost, seconds
from facerec import Library, group, load_database
from facerec.databases.catalogue import DATABASES
from facerec.images import off_centre
from facerec.library import decisions
from facerec.library.faces import Faces
from facerec.library.index import Index
from facerec.library.records import Face, Photo
from facerec.library.review import cards
from facerec.library.review.session import Session
from imaging.files.picture import Array
from tests.library.synthetic import library_of

Scores = tuple[float, float, float]  # BCubed precision, recall and F, in percent

_RADII = np.arange(0.2, 0.71, 0.01)  # in cosine distance
_CONFIRMED = 5  # faces per person, before names are suggested
# Run in a process of its own, so that the peak memory is the grouping's. That is read from /proc,
# since the peak that `getrusage` gives a child starts at its parent's.
_GROUPING = """import re, time, numpy as np, facerec
rows = np.load("rows.npy")
facerec.group(rows[:500])
start = time.perf_counter()
np.save("labels.npy", facerec.group(rows))
seconds = time.perf_counter() - start
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
start, products = time.perf_counter(), np.empty((1000, len(rows)), np.float32)
for first in range(0, len(rows), 1000):
    np.matmul(rows[first : first + 1000], rows.T, out=products)
print(seconds, time.perf_counter() - start, peak)"""


def run(page: Page) -> None:
    page.say("# The photo library")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        synthetic(page)
        deciding(page)
        with zipfile.ZipFile(DATA / "faces/lfw.zip") as archive:
            names = sorted(name for name in archive.namelist() if name.endswith(".jpg"))
            photos = {name: archive.read(name) for name in page.pick(names, names[:100])}
        databases = {"lfw": grouping_lfw(page, photos)}
        if not page.quick:
            databases |= grouping_others(page)
        suggestions(page, databases)
        scans(page, list(photos.values()))


def bcubed(truth: Sequence[Hashable], labels: Sequence[int]) -> Scores:
    """A face with the label -1 is a group of its own."""
    found = [label if label >= 0 else -1 - i for i, label in enumerate(labels)]
    pairs = list(zip(truth, found, strict=True))
    both, by_person, by_group = Counter(pairs), Counter(truth), Counter(found)
    precision = 100 * np.mean([both[pair] / by_group[pair[1]] for pair in pairs])
    recall = 100 * np.mean([both[pair] / by_person[pair[0]] for pair in pairs])
    return precision, recall, 2 * precision * recall / (precision + recall)


def save(folder: str, contents: Sequence[bytes]) -> None:
    Path(folder).mkdir()
    for number, content in enumerate(contents):
        Path(folder, f"{number:05}.jpg").write_bytes(content)


class Scanned(NamedTuple):
    """The face nearest to the centre of each photo, and whom that photo is of."""

    faces: list[Face]
    embeddings: Array
    truth: list[str]

    @classmethod
    def of(cls, library: Path, people: Sequence[str]) -> "Scanned":
        """A photo's file is named by its place in `people`."""
        with Library(library) as opened:
            found = [photo for photo in opened.find() if photo.faces]
        faces = list(map(_central_face, found))
        with closing(Index(library)) as index, index.reading() as db:
            stored = Faces.where(db, "1")
        embeddings = stored.embeddings[np.searchsorted(stored.ids, [face.id for face in faces])]
        return cls(faces, embeddings, [people[int(photo.input.stem)] for photo in found])

    def scores(self) -> Scores:
        numbers = [int(x.group.removeprefix("group-")) if x.group else -1 for x in self.faces]
        return bcubed(self.truth, numbers)

    def dbscan(self, radius: float) -> Scores:
        labels = DBSCAN(radius, min_samples=2, metric="cosine").fit_predict(self.embeddings)
        return bcubed(self.truth, labels)

    def best_radius(self) -> float:
        return max(_RADII, key=lambda radius: self.dbscan(radius)[2])


def _central_face(photo: Photo) -> Face:
    with Image.open(photo.input) as image:
        shape = image.height, image.width
    return min(photo.faces, key=lambda face: off_centre(face.box, shape))


def grouping_lfw(page: Page, photos: dict[str, bytes]) -> list[str]:
    """Make `lfw.db`, and return whom each of its photos is of."""
    names = np.random.default_rng(0).permutation(list(photos)).tolist()
    save("lfw", [photos[name] for name in names])
    paths, people = sorted(Path("lfw").iterdir()), [name.split("/")[1] for name in names]
    for path, n_scans in (("lfw.db", 1), ("ten.db", 10)):
        with Library(path) as library:
            for part in np.array_split(np.array(paths), n_scans):
                library.scan(part)
    scanned = Scanned.of(Path("lfw.db"), people)
    rows = {
        "`library scan`": scanned.scores(),
        "The same, in ten scans": Scanned.of(Path("ten.db"), people).scores(),
        "`group`, on the same embeddings": bcubed(scanned.truth, group(scanned.embeddings)),
    }
    for title, (precision, _, f_score) in rows.items():
        page.check(f"{title}: F", f_score, 98.5)
        page.check(f"{title}: precision", precision, 99)
    best = scanned.best_radius()
    rows[f"DBSCAN at its best radius, {best:.2f}"] = scanned.dbscan(best)
    rows[f"DBSCAN at {best + 0.1:.2f}"] = scanned.dbscan(best + 0.1)
    page.say("## Grouping LFW")
    page.table(
        ["BCubed, %", "Precision", "Recall", "F"],
        [[title, *_rounded(scores)] for title, scores in rows.items()],
    )
    page.say(
        f"{len(names):,} photos, shuffled and with their names hidden. The face at the centre of"
        f" each is scored, {len(scanned.faces):,} in all; a scan groups the bystanders too. The"
        " grouping's settings were chosen on LFW, as DBSCAN's radius is, so this is no blind test."
    )
    return people


def grouping_others(page: Page) -> dict[str, list[str]]:
    """Make a library of each database, and return whom each of its photos is of."""
    rows, people = [], {}
    for name in ("orl", "yalea", "ar"):
        images, people[name] = load_database(name, DATA / "faces")
        Path(name).mkdir()
        for number, image in enumerate(images):
            Image.fromarray(image).save(f"{name}/{number}.png")
        with Library(f"{name}.db") as library:
            library.scan(name)
        scanned = Scanned.of(Path(f"{name}.db"), people[name])
        ours, theirs = scanned.scores(), scanned.dbscan(scanned.best_radius())
        rows.append(
            [DATABASES[name].title, len(images), len(scanned.faces), *_rounded([*ours, theirs[2]])]
        )
    page.say("## Grouping other people")
    page.table(
        ["Database", "Photos", "With a face", "Precision", "Recall", "F", "DBSCAN's best F"], rows
    )
    page.say(
        "The settings are the same, and DBSCAN gets its best radius for each database. In AR, 12 of"
        " each person's 26 photos have sunglasses or a scarf."
    )
    return people


def suggestions(page: Page, databases: dict[str, list[str]]) -> None:
    rows, rng = [], np.random.default_rng(0)
    for name, people in databases.items():
        path = Path(f"{name}.db")
        faces, _, truth = Scanned.of(path, people)
        named = sorted(x for x, count in Counter(truth).items() if count > _CONFIRMED)[::2]
        with Library(path) as library:
            for person in named:
                own = [face.id for face, x in zip(faces, truth, strict=True) if x == person]
                library.assign(rng.choice(own, _CONFIRMED, replace=False), person)
        pairs = zip(Scanned.of(path, people).faces, truth, strict=True)
        labels = [(face.label, person) for face, person in pairs if not face.confirmed]
        right = [label == person for label, person in labels if person in named]
        wrong = [label not in (None, person) for label, person in labels]
        percentages = [100 * sum(each) / max(len(each), 1) for each in (right, wrong)]
        rows.append([DATABASES[name].title, len(named), *_rounded(percentages)])
    page.say("## Suggestions")
    page.table(
        [
            "Database",
            "People named",
            "Their other faces suggested, %",
            "All faces named wrongly, %",
        ],
        rows,
    )
    page.say(
        f"Half of those who are in more than {_CONFIRMED} photos are named, each from {_CONFIRMED}"
        " random faces. The rule that drops weak suggestions was chosen on these databases."
    )


def _rounded(percentages: Iterable[float]) -> list[str]:
    return [f"{each:.1f}" for each in percentages]


def scans(page: Page, contents: list[bytes]) -> None:
    few, many = page.pick((500, 5000), (4, 40))
    # A trailing byte gives each copy a digest of its own, so that every one is analysed.
    copies = [contents[i % len(contents)] + bytes([1 + i // len(contents)]) for i in range(many)]
    save("few", copies[:few])
    save("many", copies)
    for number, content in enumerate(contents[:: len(contents) // 20]):
        Path(f"people/{number}").mkdir(parents=True)
        Path(f"people/{number}/1.jpg").write_bytes(content)
    for line in ("facerec train people", "facerec identify few/00000.jpg"):
        seconds(line, 1)
    lines = {
        f"`identify`, {few:,} photos": "facerec identify few",
        f"A first scan, {few:,} photos": "facerec library scan few --library few.db",
        f"A first scan, {many:,} photos": "facerec library scan many --library many.db",
        "A second scan of those": "facerec library scan many --library many.db",
    }
    costs = {title: cost(line) for title, line in lines.items()}
    identify, first, larger, second = (elapsed for elapsed, _ in costs.values())
    page.say("## Scanning")
    page.table(["Whole command", "Seconds", "Peak MB"], [[title, *x] for title, x in costs.items()])
    slower = page.check("a first scan over identify", first / identify, 1.2, 2, at_most=True)
    growth = page.check("ten times the photos", larger / first, 11, at_most=True)
    again = page.check("a second scan, %", 100 * second / larger, 5, at_most=True)
    page.say(
        f"A first scan takes {slower} times as long as `identify`, and ten times the photos take"
        f" {growth} times as long. A second scan, with nothing new, takes {again}% of the first."
        " The larger set repeats LFW's photos: a copy is analysed again, but its faces are shared."
    )


def synthetic(page: Page) -> None:
    count, rows = page.pick(100_000, 2000), []
    for title, sizes in {
        "Ten each": np.full(count // 10, 10.0),
        "A family, and many seen once": 1 / np.arange(1, count // 2),
    }.items():
        truth, embeddings = _people(count, sizes / sizes.sum())
        np.save("rows.npy", embeddings)
        ours, products, peak = map(
            float, subprocess.check_output([sys.executable, "-c", _GROUPING]).split()
        )
        ratio = page.check(f"{title}: time", ours / products, 3, at_most=True)
        megabytes = page.check(f"{title}: MB", peak / 1e6, 2000, 0, at_most=True)
        f_score = bcubed(truth.tolist(), np.load("labels.npy"))[2]
        rows.append([title, ours, products, ratio, megabytes, f"{f_score:.1f}"])
    page.say(f"## {count:,} synthetic embeddings")
    page.table(["Faces per person", "`group`, seconds", "All pairs", "Ratio", "Peak MB", "F"], rows)
    page.say("The baseline is one pass of float32 matrix products over all pairs, on every core.")


def deciding(page: Page) -> None:
    count = page.pick(10_000, 300)
    library_of(path := Path("decisions.db"), _people(count, np.full(count // 10, 10 / count))[1])
    opening = timed(lambda: Index.open(path).close(), repeats=3)[1]
    with closing(Session(path, None)) as session:

        def name_a_group(number: int) -> None:
            session.decide(lambda db: decisions.name(db, f"group-{number}", f"person {number}"))
            with closing(Index(path)) as index, index.reading() as db:
                cards.overview(db)

        waits = [timed(name_a_group, number)[1] for number in range(1, 11)]
    slowest = page.check("a decision, seconds", max(waits), 0.5, 2, at_most=True)
    page.say(f"## Reviewing {count:,} synthetic faces")
    page.say(
        f"The library opens in {1000 * opening:.0f} ms. Of ten groups that are named one after"
        f" another, the slowest takes {slowest} s to be saved and for the cards to be listed anew,"
        " while the suggestions are updated in the background."
    )


def _people(count: int, frequencies: Array) -> tuple[Array, Array]:
    """Each face's person, and unit embeddings whose mean cosine within a person is 0.65."""
    rng = np.random.default_rng(0)
    people = rng.choice(len(frequencies), count, p=frequencies)
    rows = rng.standard_normal((len(frequencies), 128), np.float32)[people]
    rows += np.float32(np.sqrt(1 / 0.65 - 1)) * rng.standard_normal(rows.shape, np.float32)
    return people, rows / np.linalg.norm(rows, axis=1, keepdims=True)
