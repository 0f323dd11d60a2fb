"""Muon: momentum, orthogonalised for each weight matrix (Jordan and others, 2024).

PyTorch's own version takes no convolutions, and computes in bfloat16, which most CPUs emulate.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _WEIGHT_DECAY = 0.95, 0.02


class Muon(torch.optim.Optimizer):
    """Its steps are scaled to take the same learning rate as AdamW."""

    def __init__(self, matrices: Iterable[Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:
        for group in self.param_groups:
            for weights in group["params"]:
                velocity = self.state[weights].setdefault("velocity", torch.zeros_like(weights))
                velocity.mul_(_MOMENTUM).add_(weights.grad)
                direction = _orthogonalised((weights.grad + _MOMENTUM * velocity).flatten(1))
                size = 0.2 * max(direction.shape) ** 0.5
                weights.mul_(1 - group["lr"] * _WEIGHT_DECAY)
                weights.sub_(direction.reshape(weights.shape), alpha=group["lr"] * size)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Bring every singular value near 1, by five Newton–Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=3.4445)
    return matrix
