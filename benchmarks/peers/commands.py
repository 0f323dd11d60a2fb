"""The commands as whole processes: start-up, and time and memory at ten times the usual size."""

import os
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import cv2
import numpy as np
import tifffile
from skimage import data

from benchmarks.harness import Page, timed
from benchmarks.problems import photos
from imaging import Picture, write_image
from imaging.files.picture import Array
from tests.imaging.cameras import exposed, mosaic, write_dng

# A child's peak memory starts at its parent's, so a small process stands in between.
_WATCHER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def run(page: Page) -> None:
    page.say("# The commands: start-up and scale")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        start_up(page)
        page.say("## Scale")
        rows = [*image_size(page), *stack_size(page), *file_count(page)]
        if not page.quick:
            rows += gallery_size(page)
    page.table(["Command", "Input", "Seconds", "Peak MB"], rows)
    page.say(
        "The larger gallery is Extended Yale B with nine warped copies of each person, as new"
        " people. Each run includes start-up."
    )


def words(line: str) -> list[str]:
    name, *arguments = shlex.split(line)
    return [str(Path(sys.executable).with_name(name)), *arguments]


def seconds(line: str, repeats: int = 7, **variables: str) -> float:
    options = {"check": True, "capture_output": True, "env": os.environ | variables}
    return timed(subprocess.run, words(line), repeats=repeats, **options)[1]


def cost(line: str) -> tuple[float, int]:
    """Seconds, and peak megabytes."""
    watched = [sys.executable, "-c", _WATCHER, *words(f"{line} --quiet")]
    peak, elapsed = timed(subprocess.check_output, watched)
    return elapsed, int(peak) * (1 if sys.platform == "darwin" else 1024) // 10**6


def save(path: str, pixels: Array) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_image(path, Picture(pixels))


def noisy(clean: Array, size: tuple[int, int]) -> Array:
    repeats = [-(-side // own) for side, own in zip(size, clean.shape, strict=False)]
    tiled = np.tile(clean, repeats + [1] * (clean.ndim - 2))[: size[0], : size[1]]
    noise = np.random.default_rng(0).standard_normal(tiled.shape, np.float32)
    return np.clip(tiled + 15 * noise, 0, 255).astype(np.uint8)


def start_up(page: Page) -> None:
    save("small.png", noisy(data.camera(), (256, 256)))
    for i, photo in enumerate(photos("yaleb")[::2]):
        save(f"half/{photo.label}/{i}.pgm", photo.pixels)
    save("crop.png", photos("yaleb")[1].pixels)
    seconds("facerec train half --features gradient", 1)
    repeats = page.pick(5, 1)
    light = seconds("python -c 'import typer'", repeats)
    heavy = seconds("python -c 'import numba, scipy.linalg'", repeats)
    rows = []

    def row(name: str, elapsed: float, baseline: float, most: float) -> list:
        return [name, elapsed, page.check(name, elapsed / baseline, most, at_most=True)]

    for line in ("denoise --help", "facerec --help"):
        rows.append(row(f"`{line}`", seconds(line, repeats), light, 3))
    for line in ("denoise small.png --sigma 15", "denoise small.png", "facerec identify crop.png"):
        rows.append(row(f"`{line}`", seconds(line, repeats), heavy, 2))
        if not page.quick:
            cold = seconds(line, 1, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir="."))
            rows.append(row(f"`{line}`, compiling", cold, heavy, 20))
    page.say("## Start-up")
    page.table(["Command", "Seconds", "Times the baseline"], rows)
    page.say(
        f"The baseline is `import typer` ({light:.2f} s) for `--help`, and `import numba,"
        f" scipy.linalg` ({heavy:.2f} s) for the rest. The image is 256×256, and the gallery is"
        " half of Extended Yale B. `denoise` compiles on two cores, and `facerec` on one."
    )


def image_size(page: Page) -> list:
    rows = []
    for height, width in page.pick([(3000, 4000), (6000, 8000)], [(300, 400)]):
        save("large.jpg", noisy(data.astronaut(), (height, width)))
        size = f"A colour JPEG of {height * width / 1e6:.3g} megapixels"
        for line in ("denoise", "denoise --fast"):
            rows.append([f"`{line}`", size, *cost(f"{line} large.jpg")])
            page.check(f"{line}, MB", rows[-1][-1], 1500, at_most=True)
    for small, large in zip(rows[:2], rows[2:], strict=False):
        page.check(
            f"{small[0]}, for four times the pixels", large[-2] / small[-2], 4.4, at_most=True
        )
    if not page.quick:
        light = np.tile(mosaic("RGGB"), (21, 27))[:4000, :6000]
        write_dng("large.dng", exposed(light))
        rows.append(["`denoise`", "A RAW file of 24 megapixels", *cost("denoise large.dng")])
        page.check("denoise of RAW, MB", rows[-1][-1], 1500, at_most=True)
    return rows


def stack_size(page: Page) -> list:
    """A video of a slow pan, with fresh noise in each frame."""
    side, counts = page.pick((512, (40, 400)), (64, (4, 40)))
    scene, rng = np.tile(data.camera(), (1, 2)), np.random.default_rng(0)
    for count in counts:
        frames = [scene[:side, i // 2 : i // 2 + side] for i in range(count)]
        video = [np.clip(257 * rng.normal(frame, 15), 0, 65535).astype("u2") for frame in frames]
        tifffile.imwrite(f"{count}.tif", np.array(video), imagej=True, metadata={"axes": "TYX"})
    rows = []
    for line in ("denoise --fast", "denoise")[: page.pick(2, 1)]:
        for count in counts:
            size = f"{count} frames of {side}×{side}, 16 bits"
            rows.append([f"`{line}`", size, *cost(f"{line} {count}.tif")])
        short, long = rows[-2:]
        page.check(f"{line}: memory, for 10× the frames", long[-1] / short[-1], 1.5, at_most=True)
        page.check(f"{line}: time, for 10× the frames", long[-2] / short[-2], 11, at_most=True)
    return rows


def file_count(page: Page) -> list:
    counts, rows = page.pick((120, 1200), (4, 40)), []
    for count in counts:
        for i, photo in enumerate(photos("yaleb")[1::2][:120] * 10):
            if i < count:
                save(f"files{count}/{i}.pgm", photo.pixels)
    for line in ("denoise -o out --method dct --sigma 10", "facerec identify"):
        rows += [[f"`{line}`", f"{n} crops", *cost(f"{line} files{n}")] for n in counts]
    return rows


def gallery_size(page: Page) -> list:
    faces, rng = photos("yaleb"), np.random.default_rng(0)
    trained, identified = [], []
    for copy in range(10):
        shifts = rng.normal(0, 6, (5, 5, 2)).astype(np.float32) * (copy > 0)
        grid = np.dstack(np.meshgrid(np.arange(168), np.arange(192))).astype(np.float32)
        grid += cv2.resize(shifts, (168, 192), interpolation=cv2.INTER_CUBIC)
        for i, photo in enumerate(faces):
            warped = cv2.remap(photo.pixels, grid, None, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)
            save(f"crowd/{photo.label}-{copy}/{i}.pgm", warped)
        if copy in (0, 9):
            size = f"{(copy + 1) * len(faces):,} faces"
            line = "facerec train crowd --features gradient"
            trained.append(["`facerec train --features gradient`", size, *cost(line)])
            line = "facerec identify files120"
            identified.append(["`facerec identify`", f"120 crops, {size}", *cost(line)])
    page.check(
        "MB of the larger gallery", max(trained[-1][-1], identified[-1][-1]), 4000, at_most=True
    )
    return trained + identified
