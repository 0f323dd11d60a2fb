"""Relatives, who are the hard case: grouping them, and not giving them each other's names."""

import tempfile
import warnings
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.harness import DATA, Page
from benchmarks.peers.library import Scores, bcubed
from facerec import Gallery, Library
from facerec.library.records import Face
from imaging.files.picture import Array

Crops = dict[Path, Image.Image]  # each at FAMILY/MEMBER/PHOTO_FACE.jpg

_CELL = 180  # the side of the grey square in which a crop is set
_QUESTIONS = 40
_ENROLLED = 4  # photos of each person


def run(page: Page) -> None:
    with zipfile.ZipFile(DATA / "faces/families.zip") as archive:
        names = sorted(archive.namelist())[: page.pick(None, 80)]
        crops = {Path(x).relative_to("families"): Image.open(archive.open(x)).copy() for x in names}
    page.say("# Families")
    page.say(
        f"{len(crops)} faces of {len({path.parent for path in crops})} people at all ages, from ten"
        " families of Families in the Wild, whose labels are those of Robinson, Shao, Wu and Fu"
        " (2016). Some settings were chosen on these faces, so this is no blind test."
    )
    with tempfile.TemporaryDirectory() as folder, chdir(folder), Library("library.db") as library:
        grouping(page, library, crops)
    naming(page, crops)


def grouping(page: Page, library: Library, crops: Crops) -> None:
    people = _lay_out(crops)
    library.scan(".")

    def labelled() -> Iterator[tuple[Path, Face]]:
        for photo in library.find():
            for face in photo.faces:
                yield people[photo.input.stem][(face.box[0] + face.box[2] // 2) // _CELL], face

    def scores() -> Scores:
        truth, faces = zip(*labelled(), strict=True)
        return bcubed(truth, [int((x.group or "group--1").removeprefix("group-")) for x in faces])

    first = scores()
    for _ in range(_QUESTIONS):
        counts = Counter((face.group, person) for person, face in labelled())
        owners = {group: person for (group, person), _ in reversed(counts.most_common())}
        for pair in library.merges()[:1]:
            is_one = owners[pair.first] == owners[pair.second]
            (library.name if is_one else library.keep_apart)(pair.first, pair.second)
    last = scores()
    page.check("precision", first[0], 90)
    page.check("recall", first[1], 64)
    page.check("recall after the questions", last[1], 78)
    page.say("## Grouping")
    rows = {"`library scan`": first, f"After {_QUESTIONS} questions of `merges`": last}
    page.table(["BCubed, %", "Precision", "Recall", "F"], [[x, *rows[x]] for x in rows])
    page.say(
        "The crops of each source photo are put side by side again. A question is answered by who"
        " has the most faces in each of its two groups."
    )


def _lay_out(crops: Crops) -> dict[str, list[Path]]:
    """Save the photos, and return who is in each, from the left."""
    photos = defaultdict(list)
    for path in crops:
        photos[f"{path.parts[0]}-{path.name.split('_')[0]}"].append(path)
    for name, paths in photos.items():
        Image.fromarray(np.hstack([_framed(crops[path]) for path in paths])).save(f"{name}.jpg")
    return {name: [path.parent for path in paths] for name, paths in photos.items()}


def _framed(crop: Image.Image) -> Array:
    cell = Image.new("RGB", (_CELL, _CELL), "grey")
    cell.paste(crop.resize((108, 124)), (36, 28))
    return np.asarray(cell)


def naming(page: Page, crops: Crops) -> None:
    rng, own = np.random.default_rng(0), defaultdict(list)
    for path in rng.permutation(np.array(list(crops))):
        own[str(path.parent)].append(_framed(crops[path]))
    answers: dict[str, list[tuple[str, object]]] = defaultdict(list)
    for family in sorted({path.parts[0] for path in crops}):
        members = sorted(x for x in own if x.startswith(family))
        if not (enrolled := [x for x in members if len(own[x]) > _ENROLLED + 1][::2]):
            continue
        images = [image for person in enrolled for image in own[person][:_ENROLLED]]
        with warnings.catch_warnings(action="ignore"):
            gallery = Gallery.from_images(images, np.repeat(enrolled, _ENROLLED).tolist())
        for person, photos in own.items():
            if person in enrolled:
                kind, probes = "Enrolled", photos[_ENROLLED:]
            elif person in members:
                kind, probes = "Their relatives, not enrolled", photos
            else:
                kind, probes = "Other families", photos[:1]
            answers[kind] += [(person, match.label) for match in gallery.identify(probes)]
    rows = []
    for kind, pairs in sorted(answers.items()):
        right = 100 * np.mean([label == person for person, label in pairs])
        wrong = 100 * np.mean([label not in (None, person) for person, label in pairs])
        rows.append([kind, len(pairs), f"{right:.1f}", f"{wrong:.1f}"])
    page.say("## Naming")
    page.table(["Who", "Faces", "Named right, %", "Named wrongly, %"], rows)
    page.say(
        f"Each family has a gallery of every other member who has photos enough, from {_ENROLLED}"
        " photos each. `identify` has no options."
    )
