"""`python -m training.score`: how much `denoise` gains on each simulated sensor.

Use pictures that the network was not trained on. The constants that turn its measurements into a
noise model were chosen by this score.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from denoise import denoise, psnr
from imaging.commands import terminal
from imaging.files.picture import Array
from training.examples import simulate
from training.scenes import Scenes
from training.sensors import SENSORS, Sensor

_SIDE = 192
# The reference is the mean of this many shots, as it is for real cameras.
_SHOTS = 48
# PSNR stops here, so that an unchanged picture has a score.
_MAX_PSNR = 60.0

app = terminal.new_app()


def pairs(scenes: Scenes, sensor: Sensor, seeds: range) -> Iterator[tuple[Array, Array]]:
    """Noisy images and their references."""
    for seed in seeds:
        simulation = simulate(scenes, _SIDE, seed, sensor)
        reference = np.mean([simulation.shoot() for _ in range(_SHOTS)], axis=0)
        yield simulation.image, reference.clip(0, 1)


def score(reference: Array, image: Array) -> float:
    return min(psnr(reference, image.clip(0, 1), data_range=1), _MAX_PSNR)


@app.command()
def command(
    pictures: Annotated[Path, Argument(help="A folder of clean pictures.")],
    count: Annotated[int, Option(min=1, help="Images per sensor.")] = 30,
    seed: Annotated[int, Option(min=0, help="Of the first image.")] = 0,
) -> None:
    """Denoise simulated images with no options, and print each sensor's PSNR."""
    scenes = Scenes(pictures)
    for sensor in SENSORS:
        before, after = np.transpose(
            [
                (score(reference, image), score(reference, denoise(image, channel_axis=-1)))
                for image, reference in pairs(scenes, sensor, range(seed, seed + count))
            ]
        )
        change = f"{before.mean():.2f} → {after.mean():.2f} dB, worst {min(after - before):+.1f}"
        terminal.say(f"{sensor.expose.__name__:20}{change}")


if __name__ == "__main__":
    terminal.run_and_exit(app)
