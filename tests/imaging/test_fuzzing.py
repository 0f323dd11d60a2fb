"""Damaged metadata gives a whole file or one line, within a cap on time and memory."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
def test_cut_and_altered_files_are_written_whole_or_refused():
    ran = subprocess.run(
        [sys.executable, "-m", "tests.imaging.fuzzing", "0", "3000"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert (ran.returncode, ran.stderr) == (0, "")
    counts = Counter(ran.stdout.split())
    assert min(counts["written"], counts["refused"]) > 500
