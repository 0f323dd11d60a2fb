import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from facerec import Gallery
from imaging import Picture, write_image
from tests.facerec.scenes import pattern
from tests.library.album import save

ROOT = str(Path(__file__).parents[2])


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start a command line, after some lines of Python. It is killed when the test ends."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ROOT)
    with ExitStack() as stack:

        def launch(line, before=""):
            name, *arguments = line.split()
            module = "dask.__main__" if name == "dask" else f"{name}.command.cli"
            program = f"import os, sys\n{before}\nfrom {module} import main\nmain()"
            pipes = subprocess.DEVNULL if name == "dask" else subprocess.PIPE
            process = subprocess.Popen(
                [sys.executable, "-c", program, *arguments],
                stdout=pipes,
                stderr=pipes,
                encoding="utf-8",
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield launch


@pytest.fixture
def faces(start):
    """A gallery of people 0 and 1, and a folder with one photo each of people 0 to 3."""
    Gallery.from_images([pattern(0), pattern(1)], ["p0", "p1"]).save("gallery.npz")
    Path("faces").mkdir()
    for person in range(4):
        write_image(f"faces/{person}.png", Picture(pattern(person, 1)))


@pytest.fixture
def album(start, models, orl):
    for person, photo in np.ndindex(6, 4):
        save(f"album/{person}-{photo}.png", orl[person, photo])
