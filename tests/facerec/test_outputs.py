"""Annotated photos, and the report as a browser shows it."""

import json
import os
import shutil
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from facerec import Gallery
from imaging import Picture, read_image, write_image
from imaging.fonts import rendered
from tests.facerec.scenes import scene

NAMES = ["<script>alert(1)</script>", "../Zoë 山田"]
# It runs beside the page, in a frame of its own, and writes down what the browser made of it.
INSPECTOR = """<iframe src="report.html" width="400" height="900"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = (from, what) => [...from.querySelectorAll(what)];
  document.querySelector("pre").textContent = JSON.stringify({
    scripts: page.scripts.length,
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    pictures: all(page, "img").map(image => [image.src.slice(0, 5), image.naturalWidth]),
    deadLinks: all(page, "a").filter(link => !page.getElementById(link.hash.slice(1))).length,
    sections: all(page, "section").map(section => ({
      title: section.querySelector("h2").firstChild.textContent.trim(),
      confidences: all(section, "meter").map(meter => meter.value),
      items: all(section, "li bdi").map(item => item.textContent),
    })),
  });
};</script>"""


@pytest.fixture
def photos(facerec, orl):
    labels = [name for name in NAMES for _ in range(5)]
    Gallery.from_images(orl[[1, 5], ::2].reshape(-1, 112, 92), labels).save("gallery.npz")
    pair = scene((orl[1, 1], 130, 170, 1.2, 0), (orl[5, 1], 370, 190, 1.7, 0))
    made = {"pair": pair, "a": orl[1, 0], "b": orl[1, 9], "stranger": orl[24, 0], "wall": scene()}
    Path("photos").mkdir()
    for name, pixels in made.items():
        write_image(f"photos/{name}.png", Picture(pixels))


def test_a_copy_has_each_box_and_is_otherwise_the_photo(facerec, photos):
    (record,) = facerec("identify", "photos/pair.png", "--annotate", "out", "--json").records
    copy, photo = read_image("out/pair.annotated.png").pixels, read_image("photos/pair.png").pixels
    untouched = np.ones(photo.shape, bool)
    assert len(record["faces"]) == 2
    for x, y, width, height in (face["box"] for face in record["faces"]):
        assert (copy[y, x : x + width, 1] > copy[y, x : x + width, 0]).all()
        assert (copy[y + height : y + height + 15, x : x + width].min(axis=2) > 200).any()  # text
        untouched[y : y + height + 40, x:] = False
    assert (copy[untouched] == photo[untouched, None]).all()


def test_annotating_in_place_twice_replaces_no_photo_and_copies_no_copy(facerec, photos):
    shutil.copy("photos/a.png", "photos/a.tif")
    before = {path: path.read_bytes() for path in Path("photos").iterdir()}
    for _ in range(2):
        assert facerec("identify", "photos", "--annotate", "photos").code == 0
    assert len(list(Path("photos").iterdir())) == 2 * len(before)
    assert all(path.read_bytes() == content for path, content in before.items())


def test_a_copy_of_a_turned_file_displays_upright(facerec, photos):
    exif = Image.Exif()
    exif[274] = 6
    Image.open("photos/pair.png").rotate(90, expand=True).save("turned.jpg", exif=exif)
    facerec("identify", "turned.jpg", "--annotate", ".")
    assert read_image("turned.annotated.jpg").pixels.shape == (360, 520, 3)


@pytest.mark.filterwarnings("ignore:no installed font")
@pytest.mark.parametrize("pair", ["山田", "한국", "कम", "محل", "Ωя", "\U000e0200\U000e0201"])
def test_no_script_is_drawn_as_identical_boxes(pair):
    assert rendered(pair[0], 24).tobytes() != rendered(pair[1], 24).tobytes()


def test_the_report_in_a_browser(facerec, photos, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    Path("photos/empty.png").touch()
    assert facerec("identify", "photos", "--report", "report.html").code == 1
    Path("inspector.html").write_text(INSPECTOR)
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom
        --disable-background-networking --disable-component-update --allow-file-access-from-files
        --no-proxy-server""".split()  # noqa: SIM905
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    line = [browser, *flags, (tmp_path / "inspector.html").as_uri()]
    dom = subprocess.run(
        line, capture_output=True, encoding="utf-8", timeout=120, check=True
    ).stdout
    seen = json.loads(unescape(dom.split("<pre>")[1].split("</pre>")[0]))

    assert (seen["scripts"], seen["overflows"], seen["deadLinks"]) == (0, False, 0)
    assert seen["pictures"] == [["data:", 128]] * 5
    _, scripted, unknown, faceless, errors = sections = seen["sections"]
    titles = [*sorted(NAMES), "Unknown", "No face found", "Could not be read"]
    assert [section["title"] for section in sections] == titles
    assert scripted["confidences"] == sorted(set(scripted["confidences"]))
    assert (len(scripted["confidences"]), sorted(unknown["items"])) == (3, sorted(NAMES))
    assert "wall.png" in faceless["items"][0]
    assert "empty.png" in errors["items"][0]


def test_a_report_never_takes_a_photos_place(facerec, photos):
    assert facerec("identify", "photos", "--report", "photos/a.png").failed_with("would replace", 2)
