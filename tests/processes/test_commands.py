"""The commands as real processes: killed, interrupted, raced and starved."""

import json
import os
import signal
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

from denoise.command.cli import app as denoise_app
from facerec import Gallery, Library
from imaging import Picture, read_image, write_image
from tests.denoise.pictures import noisy, saved
from tests.facerec.scenes import pattern
from tests.processes.helpers import names_in, noisy_files, output_of

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals and limits")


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


STALLS_IN_MID_FILE = """import signal, time
for number in signal.SIGTERM, signal.SIGHUP:
    signal.signal(number, signal.SIG_DFL)
os.fsync = lambda _: (print(flush=True), time.sleep(600))"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP], ids=signal.strsignal)
def test_a_signal_in_mid_file_leaves_nothing(start, number):
    noisy_files(1, 20)
    process = start("denoise noisy -o out --sigma 0", STALLS_IN_MID_FILE)
    process.stdout.readline()
    assert len(names_in("out")) == 1
    process.send_signal(number)
    assert (process.wait(60), process.stderr.read(), names_in("out")) == (128 + number, "", [])


def test_the_next_run_removes_what_a_kill_left_but_not_a_live_runs_file(start, command):
    noisy_files(1, 20)
    process = start(line := "denoise noisy -o out --sigma 0", STALLS_IN_MID_FILE)
    process.stdout.readline()
    command(denoise_app, *line.split()[1:])
    assert len(names_in("out")) == 2
    process.kill()
    process.wait()
    command(denoise_app, *line.split()[1:], "--skip-existing")
    assert names_in("out") == ["00.denoised.png"]


@pytest.mark.parametrize("line", ["denoise faces/0.png", "facerec identify faces/0.png"])
def test_running_without_the_compiler_is_refused_in_one_line(start, faces, line):
    process = start(line, "os.environ['NUMBA_DISABLE_JIT'] = '1'")
    (said,) = process.stderr.read().splitlines()
    assert (process.wait(60), "NUMBA_DISABLE_JIT is not supported" in said) == (1, True)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("denoise faces --sigma 5", 1),
        ("denoise faces/0.png", 0),
        ("facerec identify faces --csv", 0),
    ],
)
def test_a_closed_pipe_is_an_error_only_if_files_are_left_undone(start, faces, line, code):
    process = start(f"{line} --quiet")
    process.stdout.close()
    said = process.stderr.read().splitlines()
    assert (process.wait(240), len(said)) == (code, code)
    assert all("files left to do" in line for line in said)


@pytest.mark.parametrize("style", ["--csv", "--json"])
def test_names_survive_a_legacy_encoding(start, faces, style, monkeypatch):
    Gallery.from_images([pattern(0), pattern(1)], ["Łódź", "写真"]).save("gallery.npz")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    out = output_of(start(f"facerec identify faces/0.png faces/1.png {style}"))
    out = out if style == "--csv" else str([json.loads(line) for line in out.splitlines()])
    assert "Łódź" in out
    assert "写真" in out


def test_the_libraries_start_no_threads_of_their_own(start, faces):
    counts = """import atexit
def show():
    import cv2, threadpoolctl
    print(cv2.getNumThreads(), *{pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
atexit.register(show)"""
    assert output_of(start("denoise faces/0.png --jobs 1", counts)).endswith("\n1 1\n")


@pytest.mark.parametrize(("python", "loaded"), [(sys.executable, True), ("absent", False)])
def test_a_first_run_shares_its_compiling_if_it_can(start, monkeypatch, python, loaded):
    write_image("a.png", Picture(saved(noisy(np.full((64, 64, 3), 120), 20))))
    Path("numpy.py").write_text("raise SystemExit")  # a user's folder is no place to import from
    monkeypatch.setenv("NUMBA_CACHE_DIR", "empty-cache")
    monkeypatch.setenv("NUMBA_OPT", "1")  # it is about who compiles, and not how well
    reports = f"""sys.path.remove("")
import atexit
from denoise.methods.passes import precompiler
sys.executable = {python!r}
atexit.register(lambda: print(not precompiler.kernel.stats.cache_misses))"""
    out = output_of(start("denoise a.png -o out.png --sigma 20 --jobs 2", reports))
    assert out.endswith(f"\n{loaded}\n")
    assert read_image("out.png").pixels.std() < 3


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
    assert not modules_loaded(start, line) & unused


@pytest.mark.parametrize("command", ["scan album", "people", "find"])
def test_a_library_with_nothing_new_loads_no_solver_and_no_network(start, album, command):
    assert {"numba", "cv2"} <= modules_loaded(start, "facerec library scan album")
    assert not modules_loaded(start, f"facerec library {command}") & {"numba", "cv2"}


def modules_loaded(start, line):
    lists_modules = "import atexit; atexit.register(lambda: print(*sys.modules))"
    loaded = set(output_of(start(line, lists_modules)).split())
    assert "typer" in loaded
    return loaded


@pytest.mark.parametrize("moment", ["analysis.analyse", "store.add_face", "labelling._store"])
def test_a_kill_in_mid_scan_loses_one_batch_and_the_next_scan_goes_on(start, album, moment):
    dies = f"""from facerec.library import labelling
from facerec.library.scan import analysis, run, store
run._BATCH_FILES, calls, real = 5, [], {moment}
def doomed(*arguments):
    calls.append(answer := real(*arguments))
    if len(calls) == 13 or answer is None:
        os.kill(os.getpid(), 9)
    return answer
{moment} = doomed"""
    assert start("facerec library scan album", dies).wait(240) == -signal.SIGKILL
    kept = "24 unchanged" if "labelling" in moment else "14 new, 10 unchanged"
    assert kept in output_of(start("facerec library scan album"))
    output_of(start("facerec library scan album --library whole.db"))
    with Library("library.db") as resumed, Library("whole.db") as whole:
        assert (resumed.find(), len(whole.people())) == (whole.find(), 6)
