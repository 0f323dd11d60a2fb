"""Run benchmarks, and write a page for each."""

import argparse
import importlib
import platform
import re
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import DATA, Page
from imaging.commands.terminal import counted
from solvers.runtime import thread_count

PAGES = {
    "solvers": "peers.coding",
    "races": "peers.races",
    "denoising": "peers.denoising",
    "real-noise": "peers.real_noise",
    "kept": "peers.kept",
    "stacks": "peers.stacks",
    "series": "peers.series",
    "recognition": "peers.recognition",
    "everyday": "peers.everyday",
    "watchlists": "peers.watchlists",
    "library": "peers.library",
    "families": "peers.families",
    "dlib": "peers.embedding",
    "growth": "peers.growth",
    "commands": "peers.commands",
    "wright": "papers.wright",
    "mpl-1": "papers.mpl_1",
    "mpl": "papers.mpl",
    "l1-review": "papers.l1_review",
    "srgsp": "papers.srgsp",
    "amp": "papers.amp",
}


def machine() -> str:
    facts = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", facts)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba"))
    cores = f"{counted(thread_count(None), 'core')} of {name[1] if name else platform.machine()}"
    cores += " (AVX-512)" * ("avx512f" in facts)
    return f"{cores}, Python {platform.python_version()}, {libraries}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"any of {', '.join(PAGES)}")
    parser.add_argument("--quick", action="store_true", help="a small sample, in bench-output/")
    arguments = parser.parse_args()
    if unknown := set(arguments.pages) - set(PAGES):
        parser.error(f"no such page: {', '.join(unknown)}")
    if not DATA.is_dir():
        parser.exit(1, "The research data is absent: set SPARSIGHT_DATA (see data/README.md).\n")
    folder = Path("bench-output" if arguments.quick else "docs/results")
    folder.mkdir(parents=True, exist_ok=True)
    short = []
    for name in arguments.pages or PAGES:
        page, start = Page(folder, name, arguments.quick), time.perf_counter()
        importlib.import_module(f"benchmarks.{PAGES[name]}").run(page)
        command = f"python -m benchmarks {name}{' --quick' if arguments.quick else ''}"
        minutes = (time.perf_counter() - start) / 60
        page.say(f"Written by `{command}`, in {minutes:.1f} minutes, on {machine()}.")
        page.save()
        short += page.shortfalls
    if not arguments.quick:  # a sample is too rough to hold to a target
        print("Short of its target:", *short or ["nothing"], sep="\n  ")


main()
