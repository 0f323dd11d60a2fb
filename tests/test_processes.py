"""The commands as real processes: killed, interrupted, raced, starved, and spread on a cluster."""

import json
import os
import signal
import struct
import subprocess
import sys
import zlib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

from facerec import Gallery
from imaging import Picture, read_image, write_image
from tests.facerec.scenes import pattern

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals and limits")
ROOT = str(Path(__file__).parents[1])


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start a command line, after some lines of Python. It is killed when the test ends."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ROOT)
    with ExitStack() as stack:

        def launch(line, before=""):
            name, *arguments = line.split()
            module = "dask.__main__" if name == "dask" else f"{name}.cli"
            program = f"import os, sys\n{before}\nfrom {module} import main\nmain()"
            pipes = subprocess.DEVNULL if name == "dask" else subprocess.PIPE
            process = subprocess.Popen(
                [sys.executable, "-c", program, *arguments], stdout=pipes, stderr=pipes, text=True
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


def noisy_files(count, side):
    Path("noisy").mkdir()
    for i in range(count):
        pixels = np.random.default_rng(i).integers(90, 160, (side, side), np.uint8)
        write_image(f"noisy/{i:02}.png", Picture(pixels))


def output_of(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out


def test_a_kill_during_a_save_loses_no_one(start, faces):
    dies_half_way = """import numpy
def savez(file, **_):
    file.write(b"PK"); file.flush(); os.kill(os.getpid(), 9)
numpy.savez = savez"""
    assert start("facerec enroll p2 faces/2.png", dies_half_way).wait(240) == -signal.SIGKILL
    assert list(Gallery.load("gallery.npz").people) == ["p0", "p1"]
    output_of(start("facerec enroll p3 faces/3.png"))  # the dead one's lock is gone
    assert list(Gallery.load("gallery.npz").people) == ["p0", "p1", "p3"]


def test_two_enrolments_at_once_lose_no_one(start, faces):
    dawdles = """import time, facerec
save = facerec.Gallery.save
facerec.Gallery.save = lambda *arguments: (time.sleep(2), save(*arguments))"""
    for process in [start(f"facerec enroll p{i} faces/{i}.png", dawdles) for i in (2, 3)]:
        output_of(process)
    assert list(Gallery.load("gallery.npz").people) == ["p0", "p1", "p2", "p3"]


def test_ctrl_c_leaves_only_whole_files_and_the_run_resumes(start):
    noisy_files(30, 200)
    line = "denoise noisy -o out --sigma 20 --json"
    process = start(line, "import signal; signal.signal(2, signal.default_int_handler)")
    process.stdout.readline()
    process.send_signal(signal.SIGINT)
    assert (process.wait(60), "Traceback" in process.stderr.read()) == (130, False)
    done = [read_image(path) for path in Path("out").iterdir()]
    assert 1 <= len(done) < 30
    resumed = output_of(start(f"{line} --skip-existing --method dct"))
    assert len(resumed.splitlines()) == 30 - len(done)


@pytest.mark.parametrize("line", ["denoise faces --sigma 5 --json", "facerec identify faces --csv"])
def test_a_closed_pipe_is_no_error(start, faces, line):
    process = start(f"{line} --quiet")
    process.stdout.close()
    assert (process.stderr.read(), process.wait(240)) == ("", 0)


@pytest.mark.parametrize("line", ["denoise huge.png", "facerec identify huge.png"])
def test_past_the_pixel_limit_the_refusal_fits_in_2_gb(start, faces, line):
    content = bytearray(Path("faces/0.png").read_bytes())
    struct.pack_into(">II", content, 16, 20_000, 20_000)
    struct.pack_into(">I", content, 29, zlib.crc32(content[12:29]))
    Path("huge.png").write_bytes(content)
    capped = """import resource; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
os.environ["OPENBLAS_NUM_THREADS"] = "2"  # on many cores, BLAS alone reserves more"""
    process = start(line, capped)
    assert process.stderr.read().endswith("past the limit of 200 megapixels\n")
    assert process.wait(60) == 1


@pytest.mark.parametrize(
    ("line", "unused"),
    [
        ("denoise --help", {"numba", "numpy"}),
        ("facerec identify --help", {"numba", "numpy"}),
        ("denoise faces/0.png", {"dask", "distributed", "sklearn", "matplotlib"}),
        ("facerec identify faces/0.png", {"dask", "distributed", "sklearn", "matplotlib"}),
    ],
)
def test_a_command_loads_only_what_it_needs(start, faces, line, unused):
    lists_modules = "import atexit; atexit.register(lambda: print(*sys.modules))"
    loaded = set(output_of(start(line, lists_modules)).split())
    assert "typer" in loaded
    assert not loaded & unused


def test_a_cluster_that_loses_a_worker_gives_the_local_results(start, faces):
    noisy_files(16, 200)
    quiet = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    start(f"dask scheduler {quiet} --port 0 --scheduler-file scheduler.json")
    worker = f"dask worker {quiet} --no-nanny --nthreads 1 --scheduler-file scheduler.json"
    doomed, _ = start(worker), start(worker)
    local = "denoise noisy --sigma 20 --json -o"
    output_of(start(f"{local} here"))
    with Client(scheduler_file="scheduler.json") as client:
        client.wait_for_workers(2, timeout=120)
        remote = f"--scheduler {client.scheduler.address}"
    process = start(f"{local} there {remote}")
    first = process.stdout.readline()
    doomed.kill()
    records = [json.loads(line) for line in [first, *process.stdout]]
    assert (process.wait(240), len(records)) == (0, 16)
    for path in Path("here").iterdir():
        assert path.read_bytes() == Path("there", path.name).read_bytes()

    line = "facerec identify faces --json"
    assert output_of(start(f"{line} {remote}")) == output_of(start(line))
