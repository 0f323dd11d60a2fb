"""`python -m training`: train the noise network, and export its weights."""

from pathlib import Path
from typing import Annotated

import cv2
import torch
from threadpoolctl import threadpool_limits
from typer import Argument, Option

from imaging.commands import terminal
from training.fit import export, train
from training.scenes import Scenes

app = terminal.new_app()
_ROOT = Path(__file__).parents[1]


@app.command()
def command(
    pictures: Annotated[Path, Argument(help="A folder of clean pictures.")],
    rounds: Annotated[int, Option(min=1, help="Each takes about two minutes on one core.")] = 50,
    seed: Annotated[int, Option(min=0)] = 0,
    threads: Annotated[int, Option(min=1)] = 1,
    checkpoint: Annotated[
        Path, Option(help="Saved after each round. Training resumes from it if it exists.")
    ] = _ROOT / "training" / "checkpoint.pt",
    output: Path = _ROOT / "denoise" / "noise" / "network.onnx",
) -> None:
    """Train the noise estimator's network on simulated noise."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(1)  # examples are too small to gain from threads
    with threadpool_limits(1, "blas"):
        scenes = Scenes(pictures)
        export(train(scenes, rounds, seed, checkpoint), scenes, output)
    terminal.say(f"Saved {output}")


if __name__ == "__main__":
    terminal.run_and_exit(app)
