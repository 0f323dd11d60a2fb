"""Downloads, from a server on loopback; and what happens while the models are absent."""

import functools
import http.server
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import pytest
import typer

from facerec import download
from facerec.databases.catalogue import DATABASES
from facerec.models import SFACE, YUNET
from imaging import Picture, write_image
from imaging.commands import terminal
from tests.facerec.scenes import scene, zipped


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A loopback server for the folder `served`, and a Yale B of four faces."""
    monkeypatch.setitem(DATABASES, "yaleb", replace(DATABASES["yaleb"], n_faces=4))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(http.server.SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    (served := tmp_path / "served").mkdir()
    (served / "good.zip").write_bytes(zipped())
    (served / "cut.zip").write_bytes(zipped()[:-99])
    (served / "other.zip").write_bytes(zipped("{}.bad".format))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        home = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(download, "MODEL_URLS", (f"{home}/gone", f"{home}/{{name}}"))
        monkeypatch.setenv("FACEREC_MODELS", str(tmp_path / "models"))
        yield home
        server.shutdown()


def test_a_fetched_database_is_found_by_train(facerec, mirror):
    assert facerec("train", "--db", "yaleb").failed_with("facerec fetch yaleb")
    assert facerec("fetch", "yaleb", "--url", f"{mirror}/good.zip").code == 0
    assert "2 people, 4 faces" in facerec("train", "--db", "yaleb").out


@pytest.mark.parametrize(
    ("name", "words"),
    [("gone", "HTTP 404"), ("cut", "not a complete zip"), ("other", "0 of 4 faces")],
)
def test_a_bad_download_is_explained_and_leaves_nothing(facerec, mirror, name, words):
    ran = facerec("fetch", "yaleb", "-q", "--data", "here", "--url", f"{mirror}/{name}.zip")
    assert ran.failed_with(words)
    assert not list(Path("here").iterdir())


@pytest.fixture
def publisher(mirror, data, tmp_path):
    shutil.copytree(data / "models", tmp_path / "served", dirs_exist_ok=True)
    return mirror


@pytest.fixture
def people(facerec, orl):
    for person in (1, 5):
        Path(f"people/{person}").mkdir(parents=True)
        for shot in (0, 2):
            photo = scene((orl[person, shot], 160, 120, 1.2, 0), size=(320, 240))
            write_image(f"people/{person}/{shot}.png", Picture(photo))


def test_whole_photos_warn_until_the_models_are_fetched(facerec, publisher, people):
    ran = facerec("train", "people")
    assert "gradient features" in ran.out
    assert ran.failed_with("facerec fetch models", code=0)
    assert not Path("models").exists()
    assert facerec("fetch", "models").code == 0
    ran = facerec("train", "people", "-q")
    assert ("learned features" in ran.out, ran.err) == (True, "")


@pytest.mark.parametrize(("answer", "features"), [(True, "learned"), (False, "gradient")])
def test_a_terminal_is_asked_first(facerec, publisher, people, monkeypatch, answer, features):
    monkeypatch.setattr(terminal, "can_ask", lambda: True)
    monkeypatch.setattr(typer, "confirm", lambda *_, **__: answer)
    assert f"{features} features" in facerec("train", "people").out
    assert Path("models").exists() == answer


def test_progress_runs_to_the_end(publisher, tmp_path):
    fractions = []
    download.fetch_models(tmp_path / "here", publisher, fractions.append)
    assert (min(fractions) < 0.1, fractions[-1]) == (True, 1)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (Path.unlink, "no such model file"),
        (lambda path: path.write_bytes(path.read_bytes()[:999]), "cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[::-1]), "digest is wrong"),
    ],
)
def test_a_bad_model_is_named_and_fetch_repairs_it(facerec, publisher, people, spoil, words):
    facerec("fetch", "models")
    spoil(Path("models", SFACE.name))
    ran = facerec("train", "people", "--features", "learned")
    assert ran.failed_with(words)
    assert "facerec fetch models" in ran.err
    assert facerec("fetch", "models").code == 0
    assert facerec("train", "people", "--features", "learned").code == 0


def test_a_download_with_another_digest_is_not_kept(facerec, mirror):
    Path("served", YUNET.name).write_bytes(bytes(YUNET.n_bytes))
    assert facerec("fetch", "models", "-q", "--url", mirror).failed_with("digest is wrong")
    assert not list(Path("models").iterdir())


@pytest.mark.parametrize(
    ("faults", "n_requests", "code"),
    [(["cut", 503, 429], 4, 0), ([404], 1, 1), ([503] * 9, 4, 1)],
)
def test_only_a_failure_that_may_pass_is_tried_again(
    facerec, mirror, monkeypatch, faults, n_requests, code
):
    handler, requests = http.server.SimpleHTTPRequestHandler, []
    serve = handler.do_GET

    def unreliable(self):
        requests.append(fault := faults[len(requests)] if len(requests) < len(faults) else None)
        if fault == "cut":
            return self.wfile.write(self.send_head().read(99))
        return self.send_error(fault) if fault else serve(self)

    monkeypatch.setattr(handler, "do_GET", unreliable)
    monkeypatch.setattr(download._RETRY, "backoff_factor", 0)
    ran = facerec("fetch", "yaleb", "--data", "here", "--url", f"{mirror}/good.zip")
    assert (ran.code, len(requests)) == (code, n_requests)
    Path("ordinary").touch()
    modes = [path.stat().st_mode for path in Path("here").iterdir()]
    assert modes == [Path("ordinary").stat().st_mode] * (not code)
