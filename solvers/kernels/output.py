"""How a kernel hands back one signal's code."""

from solvers.core.checks import Array
from solvers.core.codes import Codes
from solvers.kernels.jit import step


@step
def write_code(
    codes: Codes, signal: int, atoms: Array, weights: Array, n_iter: int, stop: int
) -> None:
    """Append the code of `signal`; those before it have been written."""
    end = codes.starts[signal]
    for i in range(atoms.size):
        codes.atoms[end + i] = atoms[i]
        codes.weights[end + i] = weights[i]
    codes.starts[signal + 1] = end + atoms.size
    codes.n_iter[signal] = n_iter
    codes.stops[signal] = stop


@step
def meets_bound(residual: float, squared_norm: float, bound: float, rounding: float) -> bool:
    """Whether a squared residual that was found by subtraction may be within a squared bound.

    It is known only to `rounding` times ‖b‖². Below that, verification decides.
    """
    return bound >= 0 and residual <= max(bound, rounding * squared_norm)
