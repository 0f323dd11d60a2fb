"""Adding photos to the index and taking them out, without losing what the user decided.

A photo is known by its pixels. When those at a path change, each decision follows its face.
"""

import sqlite3
from typing import TYPE_CHECKING

import numpy as np

from facerec.library import faces
from facerec.library.decisions import erase
from facerec.library.faces import box_of, overlap, pairs_above, region_of
from facerec.library.index import Db

if TYPE_CHECKING:
    from facerec.library.scan.analysis import Analysis, NewFace

# A face in an edited photo is the one that was there before if their embeddings have this cosine.
# Cropping, turning and toning leave about 0.9. Other shots of a person have 0.65, sisters less.
_SAME_SHOT_COSINE = 0.72
# Where the embedding has been erased, their fingerprints must have this. Three in four do after a
# crop, and about one pair of different people in 300.
_SAME_FINGERPRINT = 0.9
# That of two whole photos, if one is the other toned or resized.
_SAME_FRAME = 0.96
# In a photo whose frame has not changed, it is enough that their boxes overlap by this.
_SAME_PLACE_OVERLAP = 0.7


def photo_for(db: Db, known: int | None, content: bytes, analysis: "Analysis") -> tuple[int, bool]:
    """The photo with these pixels, if it is not `known`; and whether its faces were indexed."""
    old = db.execute("SELECT * FROM photos WHERE id = ?", [known]).fetchone()
    old = old or _with_pixels(db, content, analysis)
    if old is None:
        query = "INSERT INTO photos (state, width, height, digest) VALUES ('gone', ?, ?, ?)"
        photo = db.execute(query, [*analysis.size, content]).lastrowid or 0
    else:
        photo = old["id"]
    db.execute(
        """UPDATE photos SET state = 'present', pixels = :pixels,
        frame = ifnull(frame, :pixels), fingerprint = :fingerprint, taken = ifnull(:taken, taken)
        WHERE id = :id""",
        analysis._asdict() | {"id": photo},
    )
    if old is not None and old["state"] == "present":
        return photo, True
    waiting = _faces_of(db, photo)
    added = [add_face(db, photo, face) for face in analysis.faces]
    _hand_down(db, waiting, photo, among=added, is_same_frame=True)
    db.executemany("DELETE FROM faces WHERE id = ?", ([face["id"]] for face in waiting))
    return photo, False


def _with_pixels(db: Db, content: bytes, analysis: "Analysis") -> sqlite3.Row | None:
    """Version 1 knew no pixels. One of its photos is known by its file, or by its faces' boxes."""
    query = """SELECT * FROM photos WHERE pixels = ? OR digest = ? AND state != 'enrolled'
        ORDER BY state = 'present' DESC"""
    if (photo := db.execute(query, [analysis.pixels, content]).fetchone()) or not analysis.faces:
        return photo
    first = analysis.faces[0]
    for photo in db.execute(
        """SELECT photos.*, vector FROM photos JOIN faces ON photo = photos.id
        LEFT JOIN embeddings ON face = faces.id
        WHERE pixels IS NULL AND (photos.width, photos.height) = (?, ?)
        AND (x, y, faces.width, faces.height) = (?, ?, ?, ?)""",
        [*analysis.size, *first.box],
    ):
        if not photo["vector"] or faces.unpacked([photo["vector"]])[0] @ first.embedding > 0.999:
            return photo
    return None


def add_box(db: Db, photo: int, box: tuple[int, int, int, int], quality: float = 0.0) -> int:
    query = "INSERT INTO faces (photo, x, y, width, height, quality) VALUES (?, ?, ?, ?, ?, ?)"
    return db.execute(query, [photo, *box, quality]).lastrowid or 0


def add_face(db: Db, photo: int, face: "NewFace") -> int:
    number = add_box(db, photo, face.box, face.quality)
    db.execute("INSERT INTO embeddings VALUES (?, ?)", [number, faces.packed(face.embedding)])
    db.execute("INSERT INTO pictures VALUES (?, ?, ?)", [number, face.thumbnail, face.crop])
    return number


def follow_edit(db: Db, before: int, after: int) -> None:
    """One photo has taken another's place at a path. The later decision on a face stands."""
    old, new = (
        db.execute("SELECT * FROM photos WHERE id = ?", [x]).fetchone() for x in (before, after)
    )
    old_faces, new_faces = _faces_of(db, before), _faces_of(db, after)
    pairs = _same_faces(old_faces, new_faces, is_same_frame=False)
    described = [face for face in old_faces if face["vector"]]
    in_place = [overlap(old_faces[i]["region"], new_faces[j]["region"]) for i, j in pairs]
    is_same_frame = (
        _look_the_same(old, new)
        and len(pairs) >= len(described)
        and min(in_place, default=1) >= _SAME_PLACE_OVERLAP
    )
    if is_same_frame and new["frame"] == new["pixels"]:
        # Regions that were drawn on either photo then fit both.
        db.execute("UPDATE photos SET frame = ifnull(?, frame) WHERE id = ?", [old["frame"], after])
    _hand_down(db, old_faces, after, [face["id"] for face in new_faces], is_same_frame)


def _look_the_same(old: sqlite3.Row, new: sqlite3.Row) -> bool:
    if not (old["fingerprint"] and new["fingerprint"]):
        return (old["width"], old["height"]) == (new["width"], new["height"])
    aspects = old["width"] / old["height"], new["width"] / new["height"]
    is_alike = faces.fingerprint_cosine(old["fingerprint"], new["fingerprint"]) >= _SAME_FRAME
    return is_alike and bool(np.isclose(*aspects, rtol=0.015))


def _faces_of(db: Db, photo: int) -> list[dict]:
    size = tuple(db.execute("SELECT width, height FROM photos WHERE id = ?", [photo]).fetchone())
    rows = db.execute(
        """SELECT faces.*, vector, crop FROM faces LEFT JOIN embeddings ON embeddings.face = id
        LEFT JOIN pictures ON pictures.face = id WHERE photo = ?""",
        [photo],
    )
    return [dict(row) | {"region": region_of(box_of(row), size)} for row in rows]


def _hand_down(
    db: Db, old_faces: list[dict], photo: int, among: list[int], is_same_frame: bool
) -> None:
    """To these faces of a photo. A box in which no face was found goes only to the same frame."""
    if not old_faces:
        return
    new_faces = [face for face in _faces_of(db, photo) if face["id"] in among]
    heirs = {i: new_faces[j]["id"] for i, j in _same_faces(old_faces, new_faces, is_same_frame)}
    size = tuple(db.execute("SELECT width, height FROM photos WHERE id = ?", [photo]).fetchone())
    for i, old in enumerate(old_faces):
        if i not in heirs and is_same_frame and old["status"] != "open" and not old["vector"]:
            heirs[i] = add_box(db, photo, faces.box_in(old["region"], size))
        if i in heirs:
            _inherit(db, heirs[i], old)


def _same_faces(
    old_faces: list[dict], new_faces: list[dict], is_same_frame: bool
) -> list[tuple[int, int]]:
    def likeness(old: dict, new: dict) -> float:
        """From 1 for the same face in the same shot."""
        if is_same_frame:
            return overlap(old["region"], new["region"]) / _SAME_PLACE_OVERLAP
        if old["vector"] and new["vector"]:
            first, second = faces.unpacked([old["vector"], new["vector"]])
            return float(first @ second) / _SAME_SHOT_COSINE
        prints = [
            x["fingerprint"] or (x["crop"] and faces.crop_fingerprint(x["crop"]))
            for x in (old, new)
        ]
        return faces.fingerprint_cosine(*prints) / _SAME_FINGERPRINT if all(prints) else 0

    scores = [[likeness(old, new) for new in new_faces] for old in old_faces]
    return pairs_above(np.reshape(scores, (len(old_faces), len(new_faces))), 1)


def _inherit(db: Db, face: int, old: dict) -> None:
    """A face that was forgotten stays so, since it has no embedding left to be anyone's."""
    copied = (
        "INSERT INTO tags SELECT path, source, name, ?, x, y, drawn_on FROM tags WHERE face = ?"
    )
    db.execute(copied, [face, old["id"]])
    inherited = db.execute(
        """UPDATE faces SET status = :status, person = :person, cluster = :cluster,
        decided = :decided, former_person = :former_person, stale = stale + 1
        WHERE id = :face AND status != 'forgotten'
        AND (decided < :decided OR NOT decided AND cluster IS NULL AND person IS NULL)""",
        old | {"face": face},
    )
    if inherited.rowcount:
        db.execute("DELETE FROM rejections WHERE face = ?", [face])
        query = "INSERT INTO rejections SELECT ?, person, cluster FROM rejections WHERE face = ?"
        db.execute(query, [face, old["id"]])
        if old["status"] == "forgotten":
            erase(db, face)


def remove_files(db: Db, paths: list[bytes]) -> None:
    """Of a photo that has no file left, only the user's decisions stay, in case it comes back."""
    for table in ("files", "keywords"):
        db.executemany(f"DELETE FROM {table} WHERE path = ?", ([path] for path in paths))
    orphans = (
        "SELECT id FROM photos WHERE state = 'present' AND id NOT IN (SELECT photo FROM files)"
    )
    db.execute(
        f"""DELETE FROM faces WHERE photo IN ({orphans})
        AND status = 'open' AND id NOT IN (SELECT face FROM rejections)"""
    )
    for (face,) in db.execute(f"SELECT id FROM faces WHERE photo IN ({orphans})").fetchall():
        erase(db, face)
    db.execute(f"UPDATE photos SET state = 'gone' WHERE id IN ({orphans})")
    db.execute("DELETE FROM photos WHERE state = 'gone' AND id NOT IN (SELECT photo FROM faces)")
    db.execute("DELETE FROM tags WHERE face IS NULL AND path NOT IN (SELECT path FROM files)")
