"""Wright, Yang, Ganesh, Sastry and Ma, "Robust Face Recognition via Sparse Representation"."""

import numpy as np

from benchmarks.harness import Page
from benchmarks.problems import Faces, evaluated
from facerec.describe import features_named
from facerec.options import Query, Training

_SIZE, _DIMENSIONS = (42, 48), (30, 56, 120, 504)


def run(page: Page) -> None:
    dimensions, faces = page.pick(_DIMENSIONS, _DIMENSIONS[:2]), Faces.of("yaleb", _SIZE)
    curves: dict[str, list[float]] = {}
    for name in ("eigenfaces", "randomfaces"):
        for count in dimensions:
            training = Training(_SIZE, features=name, dimensions=count)
            options = {"query": Query(occlusion="none"), "every": page.pick(1, 10)}
            record = evaluated("yaleb", "half", training=training, **options)
            curves.setdefault(f"{name}, sparse coding", []).append(record["accuracy"])
            curves.setdefault(f"{name}, nearest neighbour", []).append(_nearest(faces, name, count))
    page.say("# Sparse representation against the dimension of the features")
    page.say(
        "Rank 1 in percent on Extended Yale B at 42×48, with half enrolled, from `facerec evaluate"
        " --features eigenfaces|randomfaces --dimensions N`. The nearest neighbour, by cosine, has"
        " the same features. The paper finds that sparse coding leads it, and that the choice of"
        " features matters little once there are enough of them."
    )
    page.table(["Dimensions", *dimensions], [[name, *each] for name, each in curves.items()])
    lines = {name: (dimensions, each) for name, each in curves.items()}
    page.plot("wright-dimensions", lines, xlabel="Dimensions", ylabel="Rank 1, %", xscale="log")


def _nearest(faces: Faces, name: str, dimensions: int) -> float:
    basis = features_named(name, dimensions).basis_for(faces.gallery.T)
    gallery, probes = basis @ faces.gallery, basis @ faces.probes
    nearest = (probes.T @ gallery / np.linalg.norm(gallery, axis=0)).argmax(axis=1)
    return 100 * float(np.mean(faces.enrolled[nearest] == faces.truth))
