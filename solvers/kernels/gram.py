"""Products with rows of the Gram matrix AᵀA, whether or not it is stored."""

from typing import NamedTuple

from solvers.core.checks import Array
from solvers.kernels.jit import step
from solvers.kernels.vectors import add_scaled, clear, dot


class GramSource(NamedTuple):
    """Where a kernel gets Gram rows: from `gram` if that is not empty, or else from `matrix`.

    `matrix` is A, or Aᵀ if `by_atom`, so that it is C-ordered without a copy. Atoms numbered
    past the end of A are the columns of an identity block that follows it.
    """

    gram: Array
    matrix: Array
    by_atom: bool
    signal: Array  # scratch, one signal long
    interrupted: Array
    observed: Array  # one row per signal, or none. Products with `matrix` skip the other entries.
    current: Array  # its one entry is the signal that is being coded


def masked(source: GramSource, observed: Array | None) -> GramSource:
    return source if observed is None else source._replace(observed=observed)


@step
def add_rows(out: Array, scale: float, rows: Array, which: Array, weights: Array) -> None:
    """out += scale · Σ weights[i] · rows[which[i]], four rows to each pass over `out`."""
    real = out.dtype.type
    whole = which.size & ~3
    for i in range(0, whole, 4):
        a, b = real(scale * weights[i]), real(scale * weights[i + 1])
        c, d = real(scale * weights[i + 2]), real(scale * weights[i + 3])
        p, q, r, s = rows[which[i]], rows[which[i + 1]], rows[which[i + 2]], rows[which[i + 3]]
        for j in range(out.size):
            out[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]
    for i in range(whole, which.size):
        add_scaled(out, scale * weights[i], rows[which[i]])


@step
def gram_product(source: GramSource, atoms: Array, weights: Array, out: Array) -> None:
    """out = AᵀA[:, atoms] · weights."""
    clear(out)
    if source.gram.size:
        add_rows(out, 1.0, source.gram, atoms, weights)
        return
    clear(source.signal)
    for i in range(atoms.size):
        _add_atom(source, atoms[i], weights[i])
    _correlate(source, out)


@step
def gram_row(source: GramSource, atom: int, out: Array) -> None:
    """out = AᵀA[:, atom]."""
    if source.gram.size:
        row = source.gram[atom]
        for j in range(out.size):
            out[j] = row[j]
        return
    clear(out)
    clear(source.signal)
    _add_atom(source, atom, 1.0)
    _correlate(source, out)


@step
def _add_atom(source: GramSource, atom: int, weight: float) -> None:
    matrix, signal = source.matrix, source.signal
    stored = matrix.shape[0] if source.by_atom else matrix.shape[1]
    if atom >= stored:
        signal[atom - stored] += weight
    elif source.by_atom:
        add_scaled(signal, weight, matrix[atom])
    else:
        for i in range(signal.size):
            signal[i] += weight * matrix[i, atom]


@step
def _correlate(source: GramSource, out: Array) -> None:
    """Fill a cleared `out` with every atom's product with the scratch signal."""
    matrix, signal = source.matrix, source.signal
    stored = matrix.shape[0] if source.by_atom else matrix.shape[1]
    if source.observed.size:
        for i in range(signal.size):
            signal[i] *= source.observed[source.current[0], i]
    for i in range(matrix.shape[0]):
        if source.by_atom:
            out[i] = dot(signal, matrix[i])
        elif signal[i] != 0:
            add_scaled(out[:stored], signal[i], matrix[i])
    for j in range(stored, out.size):
        out[j] = signal[j - stored]
