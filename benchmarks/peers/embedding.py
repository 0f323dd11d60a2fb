"""Identifying clean crops, against the time that dlib takes to embed them."""

import importlib.util
from pathlib import Path

import dlib
import numpy as np

from benchmarks.harness import Page, against, timed
from benchmarks.problems import photos
from facerec import Gallery
from facerec.evaluation.protocols import split
from facerec.frames import resized


def run(page: Page) -> None:
    package = importlib.util.find_spec("face_recognition_models")  # importing it needs setuptools
    weights = Path(package.origin).parent / "models/dlib_face_recognition_resnet_model_v1.dat"
    network, rows = dlib.face_recognition_model_v1(str(weights)), []
    for database, protocol in [("yaleb", "half"), ("ar", "days")][: page.pick(2, 1)]:
        faces = photos(database)
        known, others = split(faces, protocol, database, np.random.default_rng(0))
        gallery = Gallery.from_images(
            [faces[i].pixels for i in known], [faces[i].label for i in known]
        )
        probes = [faces[i].pixels for i in others]
        ours = 1000 * timed(gallery.identify, probes, repeats=3)[1] / len(probes)
        chips = [np.dstack([resized(probe, (150, 150))] * 3) for probe in probes[:20]]
        theirs = 1000 * timed(network.compute_face_descriptor, chips, repeats=3)[1] / len(chips)
        rows.append([f"{database} {protocol}", ours, theirs, against(theirs / ours, 20)])
    page.say("# Speed on aligned crops")
    page.table(["Protocol", "`identify`, ms a probe", "dlib, ms a face", "Times as fast"], rows)
    page.say(
        "dlib's time is its ResNet's alone, on a batch of 20 ready-made chips. Ours includes the"
        " few probes that stay in doubt and are then aligned, which are more on AR."
    )
