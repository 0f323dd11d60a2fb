"""A library of made-up faces, which needs no models and no photos."""

import numpy as np

from facerec.library.api import update
from facerec.library.index import Index
from facerec.library.scan import store
from facerec.library.scan.analysis import FRAMING, Analysis, NewFace, packed_crop
from tests.imaging.making import RGB, saved


def make_library(path, people):
    """With one photo for each entry of `people`, which are numbers."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(max(people) + 1, 128))
    library_of(path, centres[people] + rng.normal(0, 0.4, (len(people), 128)))


def library_of(path, rows):
    """With one photo for each of these embeddings. Its face has the row's number, from 1."""
    index = Index.open(path)
    pictures = saved(RGB, "JPEG"), packed_crop(np.zeros(FRAMING.size[::-1]))
    with index.writing() as db:
        for number, row in enumerate(rows / np.linalg.norm(rows, axis=1, keepdims=True)):
            name = f"/photos/{number}.jpg".encode()
            face = NewFace((9, 9, 30, 40), 1.0, row, *pictures)
            photo, _ = store.photo_for(
                db, None, name, Analysis((90, 60), 1, b"", [face], str(number))
            )
            file = [name, photo, b"/photos", b"/", name]
            db.execute("INSERT INTO files VALUES (?, ?, '', '', ?, ?, ?, 1, NULL)", file)
    update(index, None)
    index.close()
