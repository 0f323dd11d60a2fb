"""Everyday photos: naming people in awkward forms of LFW, and finding faces in WIDER."""

import functools
import json
import warnings
import zipfile
from collections.abc import Callable, Sequence

import cv2
import numpy as np

from benchmarks.harness import DATA, Page
from benchmarks.problems import photos
from facerec import Gallery
from facerec.evaluation import watchlist
from imaging.files.picture import Array
from imaging.files.reader import decode_image

_MIN_SIDE = 40  # of a WIDER face that counts
_MIN_OVERLAP = 0.4  # of a box that finds it


def run(page: Page) -> None:
    page.say("# Everyday photos")
    page.say(
        "Each figure is a percentage from `Gallery.identify_all` with the default options."
        " The detector's settings were chosen on these same photos."
    )
    if not page.quick:
        awkward_forms(page)
    finding(page)


def lfw() -> tuple[list[int], list[int], list[int]]:
    """The `watchlist` protocol's gallery, its people's other photos, and the strangers."""
    labels = np.array([photo.label for photo in photos("lfw")])
    enrolled, probed = watchlist(labels)
    is_known = np.isin(labels[probed], labels[enrolled])
    return enrolled.tolist(), probed[is_known].tolist(), probed[~is_known].tolist()


def trained(indices: Sequence[int]) -> Gallery:
    images, labels = zip(*(photos("lfw")[i][:2] for i in indices), strict=True)
    with warnings.catch_warnings(action="ignore"):
        return Gallery.from_images(images, labels)


@functools.cache
def whole_gallery() -> Gallery:
    return trained(lfw()[0])


def selfie(photo: Array) -> Array:
    return cv2.resize(photo[35:215, 58:193], (3000, 4000), interpolation=cv2.INTER_CUBIC)


def far(photo: Array) -> Array:
    """An LFW face is about 100 pixels wide as it is."""
    from skimage.data import rocket

    scene = cv2.resize(rocket(), (4000, 3000))
    scene[1375:1625, 1875:2125] = photo
    return scene


def tilted(photo: Array, degrees: float) -> Array:
    return cv2.warpAffine(photo, cv2.getRotationMatrix2D((125, 125), degrees, 1), (250, 250))


def masked(photo: Array) -> Array:
    """LFW's faces all lie in about the same place."""
    outline = [(82, 128), (125, 126), (168, 128), (164, 160), (145, 186), (105, 186), (86, 160)]
    return cv2.fillPoly(photo.copy(), [np.array(outline)], (150, 200, 235), cv2.LINE_AA)


_FORMS: dict[str, Callable[[Array], Array]] = {
    "A selfie that fills 12 megapixels": selfie,
    "A 100-pixel face in 12 megapixels": far,
    "Tilted by 20°": lambda photo: tilted(photo, -20),
    "Tilted by 45°": lambda photo: tilted(photo, 45),
    "On its side": np.rot90,
    "Upside down": lambda photo: photo[::-1, ::-1],
    "Grey": lambda photo: cv2.cvtColor(photo, cv2.COLOR_RGB2GRAY),
}


def awkward_forms(page: Page) -> None:
    probes, rows = [photos("lfw")[i] for i in lfw()[1][::5]], []
    for name, form in _FORMS.items():
        found = whole_gallery().identify_all(form(probe.pixels) for probe in probes)
        named = [
            p.label in [f.label for f in faces] for p, faces in zip(probes, found, strict=True)
        ]
        rows.append([name, page.check(name, 100 * np.mean(named), 85)])
    page.say("## Awkward forms")
    page.table(["Form", "Named right"], rows)
    page.say(f"Each is made from the same {len(probes)} probes, for the gallery of 79 people.")


def overlap(first: Sequence[float], second: Sequence[float]) -> float:
    """Two boxes' intersection over their union."""
    low = np.maximum(first[:2], second[:2])
    high = np.minimum(np.add(first[:2], first[2:]), np.add(second[:2], second[2:]))
    shared = np.prod(np.maximum(high - low, 0))
    return shared / (np.prod(first[2:]) + np.prod(second[2:]) - shared)


def finding(page: Page) -> None:
    with zipfile.ZipFile(DATA / "faces/wider.zip") as archive:
        truth = json.loads(archive.read("wider/boxes.json"))
        images = (decode_image(archive.read(f"wider/{name}"), name).pixels for name in truth)
        found = whole_gallery().identify_all(images)
    hits, n_false = [], 0
    for boxes, faces in zip(truth.values(), found, strict=True):
        meets = np.array([[overlap(b, f.box) >= _MIN_OVERLAP for f in faces] for b in boxes])
        hits += [row.any() for row, b in zip(meets, boxes, strict=True) if min(b[2:]) >= _MIN_SIDE]
        n_false += int(np.sum(~meets.any(axis=0)))
    n_named = sum(face.label is not None for faces in found for face in faces)
    page.say("## Finding faces")
    page.table(
        ["Photos", f"Faces of {_MIN_SIDE} pixels or more", "Found", "False faces, a count"],
        [
            [
                len(truth),
                len(hits),
                page.check("faces found", 100 * np.mean(hits), 90),
                page.check("false faces", n_false, 2, 0, at_most=True),
            ]
        ],
    )
    page.say(
        "The photos and their boxes are from WIDER FACE (Yang, Luo, Loy and Tang, 2016). A box"
        f" finds a face if their intersection is at least {_MIN_OVERLAP} of their union."
        f" All are strangers to the gallery; {n_named} of the {sum(map(len, found))} got a name."
    )
