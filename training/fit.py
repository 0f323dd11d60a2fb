"""The training loop, its loss, and the export to ONNX."""

import math
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from denoise.noise.features import LOG_SCALE
from denoise.noise.spectrum import CELL, RING_FRACTIONS, RINGS
from training.examples import Example, example
from training.network import POWERS, NoiseNetwork
from training.optimiser import Muon
from training.scenes import Scenes

# The side of a batch's examples, and their number. Small ones teach small images, and large ones
# teach the use of distant context.
_SHAPES = [(32, 48), (64, 48), (96, 40), (128, 24), (128, 24), (128, 24), (176, 16), (256, 10)]
# A round simulates this many batches, and goes over them several times, since that costs less.
_BATCHES, _PASSES = 160, 4
_LEARNING_RATE = 3e-3
# An error counts little where the noise is under this fraction of the picture's own power.
_NEGLIGIBLE = 0.003
# Narrow rings have few coefficients, so their targets are noisy. Channels repeat the planes.
_RING_WEIGHTS = np.minimum(CELL**2 * RING_FRACTIONS / 12, 1) ** 0.7
_POWER_WEIGHTS = np.r_[np.outer([2, 1, 1, 0.5, 0.5, 0.5], _RING_WEIGHTS), np.full((2, RINGS), 0.3)]
_TRAIT_WEIGHTS = (0.1, 0.04, 0.05, 0.02, 0.3, 1.0, 0.03)
# The weight of a variance's being over e times too high, where texture hides the noise.
_EXCESS_WEIGHT = 0.5
# A log variance that is short by more than this is forgiven, by up to this fraction.
_TOLERANCE = 0.5
_MAX_FORGIVEN = 0.85
# The weight of a noiseless example's powers. The `noisy` trait is what spares a clean image, so
# the powers can answer another question: how strong the noise is, if there is any.
_NOISELESS_WEIGHT = 0.15

Batch = list[Tensor]


def train(scenes: Scenes, rounds: int, seed: int, checkpoint: Path) -> NoiseNetwork:
    """Train for a number of rounds, going on from the checkpoint if there is one."""
    torch.manual_seed(seed)
    first = example(scenes, CELL, 0)
    network = NoiseNetwork(len(first.blocks), len(first.cells), len(first.traits))
    network.to(memory_format=torch.channels_last)
    hidden = [p for name, p in network.named_parameters() if p.ndim > 1 and "head" not in name]
    others = [p for p in network.parameters() if all(p is not each for each in hidden)]
    optimisers = [Muon(hidden, 0), torch.optim.AdamW(others, 0, (0.9, 0.98), weight_decay=0)]
    parts, done = [network, *optimisers], 0
    if checkpoint.exists():
        done, states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)

    for number in range(done, rounds):
        start, rng, losses = time.monotonic(), np.random.default_rng([seed, number]), []
        for step, batch in enumerate(_round_of_batches(scenes, rng)):
            rate = _learning_rate(number + step / (_BATCHES * _PASSES), rounds)
            losses.append(_step(network, optimisers, batch, rate))
        partial = checkpoint.with_suffix(".partial")
        torch.save((number + 1, [part.state_dict() for part in parts]), partial)
        partial.replace(checkpoint)
        unseen, seconds = np.mean(losses[:_BATCHES]), time.monotonic() - start
        print(f"round {number + 1} of {rounds}: loss {unseen:.4f} ({seconds:.0f} s)", flush=True)
    return network


def export(network: NoiseNetwork, scenes: Scenes, path: Path) -> None:
    names = ["pixels", "blocks", "cells"]
    inputs = tuple(torch.from_numpy(part[None]) for part in example(scenes, 8 * CELL, 0)[:3])
    sizes = {name: {2: f"{name}_rows", 3: f"{name}_columns"} for name in [*names, "noise"]}
    torch.onnx.export(
        network.to(memory_format=torch.contiguous_format).eval(),
        inputs,
        path,
        input_names=names,
        output_names=["noise"],
        dynamic_axes=sizes,
        opset_version=17,
        dynamo=False,
    )


def _round_of_batches(scenes: Scenes, rng: np.random.Generator) -> Iterator[Batch]:
    """New batches, and then the same ones again, shuffled and mirrored."""
    batches = []
    for index in range(_BATCHES):
        side, count = _SHAPES[index % len(_SHAPES)]
        examples = [
            example(scenes, side, seed) for seed in rng.integers(2**63, size=count).tolist()
        ]
        batches.append([torch.from_numpy(np.stack(part)) for part in zip(*examples, strict=True)])
    for number in range(_PASSES):
        axes = [[], [2], [3], [2, 3]][number % 4]
        for index in rng.permutation(_BATCHES):
            mirrored = (part.flip(axes) for part in batches[index])
            yield [part.contiguous(memory_format=torch.channels_last) for part in mirrored]


def _learning_rate(rounds_done: float, rounds: int) -> float:
    """A short warm-up, and then a straight line down to zero."""
    return _LEARNING_RATE * min(4 * rounds_done, 1) * (1 - rounds_done / rounds)


def _step(
    network: NoiseNetwork, optimisers: list[torch.optim.Optimizer], batch: Batch, rate: float
) -> float:
    network.zero_grad()
    loss = _loss(network(*batch[:3]), Example(*batch))
    loss.backward()
    torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
    for optimiser in optimisers:
        optimiser.param_groups[0]["lr"] = rate
        optimiser.step()
    return loss.item()


def _loss(outputs: Tensor, truth: Example) -> Tensor:
    """The gamma likelihood of the true powers, whose optimum is their posterior mean; and the
    traits' cross-entropy. The likelihood's exponential tail is made linear, to bound gradients.

    Taking texture for noise destroys it, while noise that is missed under texture hardly shows.
    So where texture hides the noise, a gross excess costs more, and a shortfall less.
    """
    floor, predicted = _floor(truth, _NEGLIGIBLE), outputs[:, :POWERS]
    found, true = (
        _log_variance(torch.logaddexp(each, _floor(truth, _NEGLIGIBLE**2)))
        for each in (predicted, truth.log_powers)
    )
    forgiven = _MAX_FORGIVEN * truth.hidden * functional.relu(true - found - _TOLERANCE)
    error = torch.logaddexp(truth.log_powers, floor) - torch.logaddexp(predicted + forgiven, floor)
    bounded = error.clamp(max=2)
    deviance = bounded.exp() * (1 + error - bounded) - error - 1
    has_noise = torch.amax(truth.traits[:, :1], (2, 3), keepdim=True)
    deviance = deviance * has_noise.clamp(min=_NOISELESS_WEIGHT)
    entropy = functional.binary_cross_entropy_with_logits(
        outputs[:, POWERS:], truth.traits, reduction="none"
    )
    weights = np.r_[_POWER_WEIGHTS.ravel() / _POWER_WEIGHTS.sum(), _TRAIT_WEIGHTS]
    losses = (
        torch.cat([deviance, entropy], 1)
        * torch.tensor(weights, dtype=torch.float32)[:, None, None]
    )
    excess = _EXCESS_WEIGHT * has_noise * truth.hidden * functional.relu(found - true - 1)
    return ((losses.sum(1, keepdim=True) + excess) * truth.known).mean()


def _log_variance(log_powers: Tensor) -> Tensor:
    """Of luma."""
    log_fractions = torch.from_numpy(np.log(RING_FRACTIONS))[:, None, None]
    return (log_powers[:, :RINGS] + log_fractions).logsumexp(1, keepdim=True)


def _floor(truth: Example, fraction: float) -> Tensor:
    """The log of this fraction of the picture's own powers, and never far under the typical one."""
    own = LOG_SCALE * truth.cells[:, :POWERS]
    return torch.logaddexp(own + math.log(fraction), torch.tensor(-8.0))
