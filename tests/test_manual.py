"""The examples of the README and the manual, and the notebooks, all run."""

import doctest
import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import nibabel
import numpy as np
import pytest
from skimage import data as samples

from docs.build import APPS, PACKAGES, commands, public_objects
from facerec import load_database
from imaging import Picture, write_image, write_stack
from tests.conftest import DATA
from tests.imaging.cameras import exposed, mosaic, write_dng

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def pages_with(text):
    found = [page for page in PAGES if text in page.read_text("utf-8")]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pytest.fixture
def files(command, monkeypatch):
    """What the examples name."""
    monkeypatch.setenv("FACEREC_DATA", str(DATA / "faces"))
    faces, labels = load_database("orl")
    noise = np.random.default_rng(0).integers(0, 40, (64, 64, 3), np.uint8)
    made = {"image.png": samples.astronaut()[100:164, 200:264] // 2 + noise, "photo.png": faces[45]}
    made |= {f"people/{labels[i]}/{i}.png": faces[i] for i in range(0, 30, 2)}
    made |= {"mask.png": 255 * np.eye(64, dtype=np.uint8)}
    made |= {"photos/a.png": faces[1], "photos/more/b.png": faces[11], "photos/c.png": faces[3]}
    made |= {"photo.jpg": made["image.png"], "clean.png": made["image.png"], "img.png": faces[45]}
    made |= {f"burst/{i}.png": made["image.png"][i:][:48] for i in range(3)}
    made |= {"mosaic.tif": made["image.png"][..., 1]}
    for name, pixels in made.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        write_image(name, Picture(pixels))
    for name in ("scan.nii.gz", "video.tif"):
        write_stack(name, [Picture(made["image.png"] + i) for i in range(4)])
    write_dng("shot.dng", exposed(mosaic("RGGB")[:64, :64]))
    series = np.random.default_rng(0).normal(made["image.png"][..., None] * np.ones(12), 9)
    nibabel.Nifti1Image(series, np.eye(4)).to_filename("dwi.nii.gz")


@pytest.fixture
def run_lines(command, files, request, monkeypatch):
    """Run command lines, with no download, no browser, and a server that stops at once."""
    monkeypatch.setattr("facerec.download.MODEL_URLS", ())
    monkeypatch.setattr("webbrowser.open", lambda _: None)
    monkeypatch.setattr("waitress.server.BaseWSGIServer.run", lambda _: None)

    def run(text):
        lines = re.findall(r"^ *((?:denoise|facerec) .*)", text, re.MULTILINE)
        assert lines
        if "--db" in text:
            request.getfixturevalue("data")
        if re.search("facerec (library|fetch)", text):
            request.getfixturevalue("models")
        printed = ""
        for line in lines:
            name, *arguments = shlex.split(line, comments=True)
            ran = command(APPS[name], *arguments)
            assert (ran.code, "no effect" in ran.err) == (0, False), f"{line}: {ran.err}"
            printed += ran.out + ran.err
        return printed

    return run


@pages_with("```sh")
def test_the_commands_succeed(page, run_lines):
    run_lines("".join(re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL)))


@pages_with("```console")
def test_a_session_prints_lines_like_those_that_are_shown(page, run_lines):
    """Paths, names and numbers differ with the files, so the other words are compared."""
    for block in re.findall(r"```console\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        printed = run_lines(re.sub(r"(?m)^\$ ", "", block))
        for line in re.findall(r"(?m)^[^$\n].*", block):
            assert re.match(r" *[^\s\d]*", line)[0] in printed


@pages_with("```python")
def test_the_python_runs(page, files, models):
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names := {})
    assert len(names["paths"]) >= 2


@pytest.mark.parametrize("name", dict(commands()))
def test_each_commands_help_is_whole_and_its_example_succeeds(name, run_lines):
    command = dict(commands())[name]
    assert [each.name for each in command.params if not each.help] == []
    assert command.help
    for each in getattr(command, "commands", {}).values():
        assert not each.get_short_help_str(66).endswith("...")  # the room that 80 columns leave
    assert name in command.epilog
    run_lines(command.epilog)


@pytest.mark.parametrize("package", PACKAGES)
def test_each_public_function_and_class_has_an_example(package):
    """pytest runs them as doctests."""
    assert [name for name, value in public_objects(package) if ">>>" not in value.__doc__] == []


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("denoise image.png --fast --solver mpl", "--solver"),
        ("denoise image.png --solver mpl", "--solver"),
        ("denoise video.tif --solver mpl", "--solver"),
        ("denoise image.png --sigma 9 --keep-impulses", "--keep-impulses"),
        ("denoise image.png --sigma 0 --strength 2", "--strength"),
        ("denoise photo.png --chroma 2", "--chroma"),
        ("denoise image.png --pages joint", "--pages"),
        ("denoise image.png --quality 80", "--quality"),
        ("denoise image.png --seed 3", "--seed"),
        ("denoise image.png --recursive", "--recursive"),
        ("facerec identify photo.png --recursive", "--recursive"),
        ("facerec evaluate people --protocol watchlist --repeats 2", "--repeats"),
    ],
)
def test_an_option_that_has_no_effect_is_explained(command, files, line, flag):
    name, *arguments = line.split()
    assert f"{flag} has no effect" in command(APPS[name], *arguments).err


@pages_with("```pycon")
def test_the_python_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert tried > failed == 0


def test_links_lead_to_files():
    for page in [*PAGES, *ROOT.glob("docs/results/*.md"), ROOT / "data/README.md"]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/jpeg" in output.get("data", {}) for output in outputs) >= 3
