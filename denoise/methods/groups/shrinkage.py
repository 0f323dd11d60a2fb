"""Shrinking one group: each patch becomes a combination of the group's patches.

With the centred patches of a pilot image as the rows of Z, ridge regression codes them over
each other with P = G(G + τI)⁻¹, where G = ZZᵀ. P scales a principal component of eigenvalue λ by
λ/(λ + τ). Each P ← 3P² − 2P³ steepens that toward keeping the components above τ and dropping
the rest, so the group's code becomes sparse in its own basis, and no eigenvector is computed.
"""

from typing import NamedTuple

from denoise.methods.groups.matrices import aligned, invert, multiply, multiply_symmetric, transpose
from imaging.files.picture import Array
from solvers.kernel_api import LANES, load, padded, splat, step, store, total

# τ is at least this fraction of G's trace, or float32 could not invert G + τI.
_MIN_RIDGE = 1e-6


class Group(NamedTuple):
    """Scratch space. Patches are rows, padded to whole vectors."""

    patches: Array
    mean: Array
    columns: Array
    estimates: Array
    mixing: Array
    square: Array
    spare: Array
    panel: Array


def new_group(members: int, length: int) -> Group:
    return Group(
        patches=aligned(members, length),
        mean=aligned(1, length),
        columns=aligned(padded(length), members),
        estimates=aligned(members, length),
        mixing=aligned(members, members),
        square=aligned(members, members),
        spare=aligned(members, members),
        panel=aligned(members, LANES),
    )


@step
def centre(group: Group) -> None:
    patches = group.patches
    for j in range(0, patches.shape[1], LANES):
        mean = splat(0)
        for i in range(len(patches)):
            mean += load(patches, i, j)
        mean *= splat(1 / len(patches))
        store(group.mean, 0, j, mean)
        for i in range(len(patches)):
            store(patches, i, j, load(patches, i, j) - mean)


@step
def squared_norm(group: Group, length: int) -> float:
    """Of the centred patches."""
    squares, whole, rest = splat(0), length - length % LANES, 0.0
    for i in range(len(group.patches)):
        for j in range(0, whole, LANES):
            lanes = load(group.patches, i, j)
            squares += lanes * lanes
        for j in range(whole, length):
            rest += group.patches[i, j] ** 2
    return total(squares) + rest


@step
def keep_mean(group: Group) -> None:
    """Take P to be 0."""
    for i in range(len(group.mixing)):
        for j in range(0, len(group.mixing), LANES):
            store(group.mixing, i, j, splat(0))
        for j in range(0, group.estimates.shape[1], LANES):
            store(group.estimates, i, j, splat(0))


@step
def learn_mixing(group: Group, length: int, ridge: float, steepenings: int) -> None:
    """Find P from the centred patches."""
    mixing, trace = group.mixing, 0.0
    transpose(group.patches, group.columns)
    multiply_symmetric(group.patches, group.columns[:length], mixing)
    for i in range(len(mixing)):
        trace += mixing[i, i]
    usable_ridge = max(ridge, _MIN_RIDGE * trace, 1e-20)
    _affine(mixing, 1 / usable_ridge, 1.0, mixing)
    invert(mixing, group.panel, 1.0)
    _affine(mixing, -1.0, 1.0, mixing)
    for _ in range(steepenings):
        multiply_symmetric(mixing, mixing, group.square)
        _affine(mixing, -2.0, 3.0, group.spare)
        multiply_symmetric(group.square, group.spare, mixing)
    if ridge < usable_ridge:  # of what the larger τ removes, only this fraction is noise
        _affine(mixing, ridge / usable_ridge, 1 - ridge / usable_ridge, mixing)


@step
def apply_mixing(group: Group) -> None:
    """Estimate the patches, less their mean."""
    multiply(group.mixing, group.patches, group.estimates)


@step
def noise_kept(group: Group, member: int) -> float:
    """The fraction of the noise's variance that is left in one estimate."""
    squares = splat(0)
    for j in range(0, len(group.mixing), LANES):
        weights = load(group.mixing, member, j)
        squares += weights * weights
    return total(squares) + 1 / len(group.mixing)


@step
def _affine(matrix: Array, scale: float, shift: float, out: Array) -> None:
    """out = scale·matrix + shift·I."""
    for i in range(len(matrix)):
        for j in range(0, len(matrix), LANES):
            store(out, i, j, splat(scale) * load(matrix, i, j))
    for i in range(len(matrix)):
        out[i, i] += shift
