"""Validation of what callers pass. It happens once, here; kernels trust their input."""

import math
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

_FLOATS = np.dtype(np.float64), np.dtype(np.float32)


def real_array(name: str, value: ArrayLike) -> Array:
    """`value` as a float32 or float64 array, copied only if it is neither."""
    if type(value) is np.ndarray and value.dtype in _FLOATS:
        return value
    if np.ma.is_masked(value):
        able = "; omp and the LASSO solvers take a masked b" if name == "b" else ""
        raise ValueError(f"{name} has masked entries: fill them or drop them{able}")
    if hasattr(value, "to_numpy") and hasattr(value, "iloc"):
        value = _from_pandas(name, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in "fiub":
        kind = type(value).__name__ if array.dtype == object else array.dtype
        raise TypeError(f"{name} must be a dense array of real numbers, not {kind}")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    return array.astype(np.float32 if single else np.float64, copy=False)


def _from_pandas(name: str, table: Any) -> Array:
    """NumPy would make objects of mixed or nullable columns. A missing value becomes NaN."""
    types = dict(table.dtypes.items()) if table.ndim == 2 else {table.name: table.dtype}
    for column, dtype in types.items():
        if dtype.kind not in "fiub":
            raise TypeError(f"{name} must hold real numbers, but column {column!r} holds {dtype}")
    single = all(str(dtype).lower() == "float32" for dtype in types.values())
    return np.asarray(table.astype(np.float32 if single else np.float64))


def require_finite(name: str, squared_norms: Array) -> None:
    """Check an array by its sums of squares, which the solvers need anyway."""
    if np.count_nonzero(np.isfinite(squared_norms)) < squared_norms.size:
        raise ValueError(f"{name} holds NaN, infinity or values too large to square")


def amount(name: str, value: object, *, positive: bool = False) -> float:
    """A finite number that is at least zero, or above zero if `positive`."""
    if type(value) is not float and not isinstance(value, Real):  # the second test is slow
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        bound = "above" if positive else "at least"
        raise ValueError(f"{name} must be finite and {bound} 0, not {value}")
    return number


def count(name: str, value: object, *, minimum: int = 1) -> int:
    """A whole number that is at least `minimum`."""
    if type(value) is not int and not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def read_only(array: Array) -> Array:
    """A view that cannot be written. Kernels get these, so one compilation serves all inputs."""
    view = array.view()
    view.setflags(write=False)
    return view
