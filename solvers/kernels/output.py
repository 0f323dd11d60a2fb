"""How a kernel hands back one signal's code."""

from solvers.core.checks import Array
from solvers.core.result import Codes, Stop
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
def exhausted(residual: float, energy: float, bound: float, rounding: float) -> int:
    """Why a solver stops that has no useful atom left. All three sizes are squared norms.

    A residual that was found by subtraction is known only to `rounding` times the energy.
    """
    if bound < 0:
        return Stop.RANK.value
    met = residual <= bound + 100 * rounding * energy
    return Stop.MAX_RESIDUAL.value if met else Stop.INFEASIBLE.value
