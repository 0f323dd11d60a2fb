"""The commands on a Dask cluster, whose machines fail in every way."""

import errno
import json
import os
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

from denoise import pipeline
from denoise.command.cli import app as denoise_app
from facerec import Library
from facerec.command.cli import app as facerec_app
from imaging import Picture, read_image, write_stack
from tests.denoise.pictures import noisy, saved, volume
from tests.processes.helpers import noisy_files, output_of

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals and limits")


@pytest.fixture
def cluster(start):
    """Start a scheduler, and a worker after each prelude. Return the option, and the processes."""

    def launch(*preludes):
        quiet = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
        scheduler = start(f"dask scheduler {quiet} --port 0 --scheduler-file scheduler.json")
        worker = f"dask worker {quiet} --no-nanny --nthreads 1 --scheduler-file scheduler.json"
        workers = [start(worker, prelude) for prelude in preludes]
        with Client(scheduler_file="scheduler.json") as client:
            client.wait_for_workers(len(workers), timeout=120)
            return f"--scheduler {client.scheduler.address}", scheduler, *workers

    return launch


@pytest.mark.parametrize("victim", ["scheduler", "worker"])
def test_a_cluster_that_dies_gets_one_line_and_the_outputs_stay(start, cluster, victim):
    noisy_files(40, 200)
    remote, scheduler, worker = cluster("")
    impatient = "import imaging.commands.cluster as c; c._RESTART_SECONDS = 3"
    process = start(f"denoise noisy --sigma 20 --json -q -o out {remote}", impatient)
    process.stdout.readline()
    {"scheduler": scheduler, "worker": worker}[victim].kill()
    (line,) = process.communicate(timeout=90)[1].splitlines()
    assert (process.returncode, f"Dask {victim}" in line) == (1, True)
    assert 1 <= len([read_image(path) for path in Path("out").iterdir()]) < 40


@pytest.mark.parametrize(
    ("certificate", "words"),
    [(None, "TLS needs certificates"), ("absent.pem", "certificates failed")],
)
def test_tls_without_certificates_is_called_that(command, certificate, words):
    noisy_files(1, 20)
    files = {f"distributed.comm.tls.{key}": certificate for key in ("ca-file", "client.cert")}
    with dask.config.set(files):
        assert command(denoise_app, "noisy", "--scheduler", "tls://127.0.0.1:1").failed_with(words)


@pytest.fixture(scope="module")
def threaded_cluster():
    """Its worker is a thread of this process, so that it starts at once and can be patched."""
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        yield cluster


def test_a_workers_own_fault_is_named_with_the_worker(command, threaded_cluster, monkeypatch, orl):
    noisy_files(1, 20)
    write_stack("video.nii.gz", [Picture(orl[0, 0])] * 2)

    def raising(error):
        def call(*_, **__):
            raise error

        return call

    remote = "--scheduler", threaded_cluster.scheduler_address
    worker = f"worker {threaded_cluster.workers[0].address}: "
    ran = command(facerec_app, "library", "scan", "noisy", *remote)
    assert ran.failed_with(worker)
    assert "facerec fetch models" in ran.err
    monkeypatch.setattr("gzip.GzipFile.write", raising(OSError(errno.ENOSPC, "No space left")))
    ran = command(denoise_app, "video.nii.gz", "--sigma", 0, *remote)
    assert ran.failed_with(worker + "No space left")
    monkeypatch.setattr("denoise.command.batch.process", raising(TimeoutError("timed out")))
    assert command(denoise_app, "noisy", *remote).failed_with(worker + "timed out")


def test_a_worker_of_another_version_is_refused(start, cluster):
    noisy_files(1, 20)
    (record := Path("old/sparsight-0.0.1.dist-info")).mkdir(parents=True)
    (record / "METADATA").write_text("Name: sparsight\nVersion: 0.0.1\n")
    remote, *_ = cluster("sys.path.insert(0, 'old')")
    process = start(f"denoise noisy {remote}")
    (line,) = process.communicate(timeout=90)[1].splitlines()
    assert (process.returncode, "version 0.0.1" in line) == (1, True)


def test_a_cluster_that_loses_a_worker_gives_the_local_results(start, faces, cluster):
    noisy_files(16, 200)
    remote, _, doomed, _ = cluster("", "")
    local = "denoise noisy --sigma 20 --json -o"
    output_of(start(f"{local} here"))
    process = start(f"{local} there {remote}")
    first = process.stdout.readline()
    doomed.kill()
    records = [json.loads(line) for line in [first, *process.stdout]]
    assert (process.wait(240), len(records)) == (0, 16)
    for path in Path("here").iterdir():
        assert path.read_bytes() == Path("there", path.name).read_bytes()

    line = "facerec identify faces --json"
    assert output_of(start(f"{line} {remote}")) == output_of(start(line))


def test_a_long_stack_goes_to_a_cluster_in_slabs_and_gives_the_local_result(
    start, command, threaded_cluster, monkeypatch
):
    Path("noisy").mkdir()
    for name, count in {"long": 70, "short": 5}.items():
        write_stack(f"noisy/{name}.tif", map(Picture, saved(noisy(volume((count, 32, 32)), 20))))
    assert command(denoise_app, "noisy", "--sigma", 20, "-o", "here").code == 0
    slabs, run = [], pipeline.run
    monkeypatch.setattr(
        pipeline, "run", lambda pages, *rest: slabs.append(len(pages)) or run(pages, *rest)
    )
    output_of(
        start(f"denoise noisy --sigma 20 -o there --scheduler {threaded_cluster.scheduler_address}")
    )
    assert sorted(slabs) == [5, 14, 32, 32]
    for path in Path("here").iterdir():
        assert path.read_bytes() == Path("there", path.name).read_bytes()


def test_two_scans_at_once_and_one_on_a_cluster_give_the_same_library(
    start, album, threaded_cluster
):
    remote = f"--scheduler {threaded_cluster.scheduler_address}"
    lines = ["", "", f"--library remote.db {remote}"]
    for process in [start(f"facerec library scan album {line}") for line in lines]:
        output_of(process)
    with Library("library.db") as local, Library("remote.db") as from_cluster:
        assert (local.find(), len(local.people())) == (from_cluster.find(), 6)
