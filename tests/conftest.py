import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import settings

from facerec import load_database
from imaging.commands.terminal import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

for variable in ("FACEREC_DATA", "FACEREC_MODEL", "FACEREC_LIBRARY"):  # a developer's own stay out
    os.environ.pop(variable, None)
os.environ["FACEREC_MODELS"] = str(Path(__file__).with_name("no-models"))  # but for `models`

DATA = Path(os.environ.get("SPARSIGHT_DATA", Path(__file__).parents[2] / "shared/data"))


def pytest_collection_modifyitems(items):
    """Denoising goes last, or one process would compile the solvers while another does the same."""
    items.sort(key=lambda item: item.path.parent.name == "denoise")


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the research data is absent: set SPARSIGHT_DATA (see data/README.md)")
    return DATA


@pytest.fixture(scope="session")
def orl():
    """Shaped (person, photo, row, column). Person i is named s{i + 1}."""
    return np.reshape(load_database("orl")[0], (40, 10, 112, 92))


@pytest.fixture
def models(data, monkeypatch):
    monkeypatch.setenv("FACEREC_MODELS", str(data / "models"))
    return data / "models"


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]

    def failed_with(self, words, code=1):
        """Whether it ended with that code and with one line that has those words."""
        lines = [line for line in self.err.splitlines() if not line.startswith("Compiling")]
        return self.code == code and len(lines) == 1 and words in lines[0]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))

    def call(app, *arguments):
        return Ran(run(app, [str(argument) for argument in arguments]), *capsys.readouterr())

    return call
