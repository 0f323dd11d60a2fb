"""Inputs for a command's process, and what comes of it."""

from pathlib import Path

import numpy as np

from imaging import Picture, write_image


def noisy_files(count, side):
    Path("noisy").mkdir()
    for i in range(count):
        pixels = np.random.default_rng(i).integers(90, 160, (side, side), np.uint8)
        write_image(f"noisy/{i:02}.png", Picture(pixels))


def names_in(folder):
    return [path.name for path in Path(folder).iterdir()]


def output_of(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out
