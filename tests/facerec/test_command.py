"""The `facerec` command."""

import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from facerec import Gallery
from imaging import Picture, read_image, write_image

NAMES = ["=1+1", "a,b", "Zoë [red]"]


@pytest.fixture(scope="module")
def trained():
    """The gallery file's content, once the first test has made it."""
    return []


@pytest.fixture
def people(facerec, orl, trained):
    """A folder of three people, a gallery of them, and a probe of each and of a stranger."""
    Path("probes").mkdir()
    for i, (name, photos) in enumerate(zip([*NAMES, None], orl[[1, 5, 12, 24]], strict=True)):
        write_image(f"probes/{i}.png", Picture(photos[1]))
        for shot in range(0, 10, 2) if name else ():
            Path("people", name).mkdir(parents=True, exist_ok=True)
            write_image(f"people/{name}/{shot}.png", Picture(photos[shot]))
    if not trained:
        assert "3 people, 15 faces" in facerec("train", "people").out
        trained.append(Path("gallery.npz").read_bytes())
    Path("gallery.npz").write_bytes(trained[0])


def test_json_has_the_promised_keys(facerec, people):
    records = facerec("identify", "probes", "--json", "--top", 2).records
    assert [record["faces"][0]["label"] for record in records] == [*NAMES, None]
    (face,) = records[3]["faces"]
    assert set(face) == {"label", "confidence", "box", "occluded", "candidates", "sci"}
    assert [list(candidate) for candidate in face["candidates"]] == [["label", "score"]] * 2
    assert records[0]["faces"][0]["box"] == [0, 0, 92, 112]


def test_names_stay_text_in_csv_and_on_the_terminal(facerec, people):
    rows = list(csv.DictReader(io.StringIO(facerec("identify", "probes", "--csv").out)))
    assert [row["label"] for row in rows] == ["'=1+1", "a,b", "Zoë [red]", ""]
    lines = facerec("identify", "probes").out.splitlines()
    assert lines[2].startswith("probes/2.png: Zoë [red] (confidence")
    assert "unknown" in lines[3]
    assert "nearest" in lines[3]


@pytest.mark.parametrize("features", ["eigenfaces", "randomfaces"])
def test_a_projection_is_saved_with_its_dimensions_and_names_people(facerec, people, features):
    facerec("train", "people", "--features", features, "--dimensions", 14)
    facerec("enroll", "new", "probes/3.png")
    assert Gallery.load("gallery.npz")._contents.features.dimensions == 14
    records = facerec("identify", "probes", "--json", "--explain", "why").records
    assert [x["faces"][0]["candidates"][0]["label"] for x in records] == [*NAMES, "new"]
    assert facerec("train", "people", "--dimensions", 14).failed_with("eigenfaces", code=2)


def test_a_test_folder_gives_the_probes_and_may_hold_strangers(facerec, people):
    for number, name in enumerate([NAMES[0], NAMES[0], NAMES[2], "other"]):
        Path("tests", name).mkdir(parents=True, exist_ok=True)
        shutil.copy(f"probes/{number}.png", Path("tests", name))
    (record,) = facerec("evaluate", "people", "--test", "tests", "--json").records
    found = [round(record[key]) for key in ("gallery", "probes", "accuracy", "strangers_named")]
    assert found == [15, 4, 67, 0]


def test_removing_a_person_reaches_the_backup(facerec, people):
    facerec("train", "people")
    facerec("remove", "a,b")
    assert set(Gallery.load("gallery.npz.bak").people) == set(NAMES) - {"a,b"}


def test_a_gallery_never_replaces_another_kind_of_file(facerec, people):
    before = Path("probes/0.png").read_bytes()
    assert facerec("train", "people", "--model", "probes/0.png").failed_with("is not a gallery")
    assert Path("probes/0.png").read_bytes() == before


def test_enroll_and_remove_need_no_original_photo(facerec, people):
    shutil.rmtree("people")
    assert facerec("enroll", "../$x_$", "probes/3.png").code == 0
    assert facerec("remove", "a,b").code == 0
    assert facerec("info", "--json").records[0]["photos"] == {"../$x_$": 1, "=1+1": 5, NAMES[2]: 5}
    assert "../$x_$" in facerec("identify", "probes/3.png", "probes/3.png", "--explain", "why").out
    assert sorted(path.name for path in Path("why").iterdir()) == ["3.face1.png", "3.face2.png"]
    assert read_image("why/3.face1.png").pixels.std() > 10


def test_a_turned_file_is_the_same_person(facerec, people):
    exif = Image.Exif()
    exif[274] = 6
    Image.open("probes/1.png").rotate(90, expand=True).save("turned.jpg", exif=exif)
    assert "a,b" in facerec("identify", "turned.jpg").out


def test_training_skips_and_counts_bad_photos_and_keeps_a_backup(facerec, people):
    Path("people/a,b/0.png").write_bytes(b"\x89PNG")
    Path("people/a,b/notes.txt").write_text("a note")
    shutil.make_archive("wrapped", "zip", ".", "people")
    ran = facerec("train", "wrapped.zip")
    assert "a,b/0.png" in ran.err
    assert "1 of 15 photos" in ran.err
    assert (len(Gallery.load("gallery.npz")), len(Gallery.load("gallery.npz.bak"))) == (14, 15)


def test_a_bad_file_and_a_blank_one_do_not_stop_a_batch(facerec, people):
    Path("probes/00.png").touch()
    write_image("probes/01.png", Picture(np.zeros((99, 99), np.uint8)))
    ran = facerec("identify", "probes", "--json")
    assert (ran.code, len(ran.records)) == (1, 6)
    assert "empty" in ran.records[1]["error"]
    assert ran.records[2]["faces"] == []
    assert "no face found" in facerec("identify", "probes/01.png").out


def test_evaluate_sets_solvers_and_sizes_side_by_side(facerec, people):
    arguments = "evaluate people --solver omp,bmpl --downsample 1/2,1/4 --repeats 2 --noise 0.02"
    records = facerec(*arguments.split(), "--json").records
    assert [(r["solver"], r["size"][0]) for r in records] == [
        (s, w) for w in (46, 23) for s in ("omp", "bmpl")
    ]
    assert min(record["accuracy"] for record in records) > 80
    assert facerec("--jobs", 1, *arguments.split()).out.count("±") == 4


def test_demo(facerec):
    assert float(facerec("demo").out.split("them, ")[1].split("%")[0]) >= 95
    assert Path("demo-output/face-masked.png").exists()


@pytest.mark.parametrize(
    ("arguments", "words", "code"),
    [
        ("identify probes --model none.npz", "no such gallery", 1),
        ("enroll x probes --model none.npz", "no such gallery", 1),
        ("identify none.png", "none.png: No such file", 1),
        ("identify gallery.npz", "not an image", 1),
        ("info --model probes/0.png", "not a gallery", 1),
        ("train --db ar", "no AR in data", 1),
        ("train probes", "one subfolder for each person", 1),
        ("remove nobody", "not enrolled", 1),
        ("train", "a folder of people or --db", 2),
        ("train people --size big", "like 60x80", 2),
        ("identify probes --solver dalm", "choose from omp", 2),
        ("evaluate people --protocol scarf", "half, strangers, watchlist", 2),
        ("evaluate people --corrupt 70", "from 0 to 1", 2),
        ("fetch ar", "request", 2),
    ],
)
def test_refusals_are_one_line_and_change_nothing(facerec, people, arguments, words, code):
    before = Path("gallery.npz").read_bytes()
    assert facerec(*arguments.split()).failed_with(words, code)
    assert Path("gallery.npz").read_bytes() == before
