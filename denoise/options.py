"""The choices that a denoising run takes, checked. It imports nothing heavy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from imaging.errors import InputError
from solvers import SOLVERS

METHODS = ("dct", "ksvd", "nonlocal")
PAGES = ("auto", "joint", "separate")
# Basis pursuit and ridge fit a patch exactly, noise and all.
USABLE = [name for name, solver in SOLVERS.items() if solver.family not in ("pursuit", "dense")]


@dataclass(frozen=True)
class Options:
    """`denoise.denoise` documents them."""

    sigma: float | None = None
    method: str = "nonlocal"
    best: bool = False
    solver: str = "omp"
    strength: float = 1.0
    n_jobs: int | None = None
    fast: bool = False
    chroma: float = 1.0
    keep_impulses: bool = False
    pages: str = "auto"
    grain: float = 0.0
    cfa: str | None = None
    rician: bool = False
    unrounded: bool = False  # integers come out as floats

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}; not {self.method!r}")
        if self.solver not in USABLE:
            names = ", ".join(USABLE)
            raise InputError(f"solver {self.solver!r} cannot denoise; choose from {names}")
        if self.best and self.fast:
            raise InputError("choose fast or best, not both")
        if self.effort != "default" and self.method != "nonlocal":
            raise InputError(f"{self.effort} applies to the nonlocal method, not to {self.method}")
        if self.pages not in PAGES:
            raise InputError(f"pages must be one of {', '.join(PAGES)}; not {self.pages!r}")
        if self.pages == "joint" and self.method != "nonlocal":
            raise InputError(f"only the nonlocal method denoises frames jointly, not {self.method}")
        amounts = {"sigma": self.sigma or 0, "strength": self.strength, "chroma": self.chroma}
        for name, value in amounts.items():
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"{name} must be a finite number, at least 0; not {value!r}")
        if not (isinstance(self.grain, Real) and 0 <= float(self.grain) <= 1):
            raise InputError(f"grain must be a fraction from 0 to 1; not {self.grain!r}")
        if self.cfa is not None and not _is_pattern(self.cfa):
            raise InputError(
                "cfa must be a square of the letters R, G and B, row by row, such as RGGB;"
                f" not {self.cfa!r}"
            )
        if self.cfa and self.rician:
            raise InputError("choose cfa or rician, not both")

    @property
    def joins_frames(self) -> bool:
        return self.pages != "separate" and self.method == "nonlocal"

    @property
    def period(self) -> int:
        """The side of the mosaic's pattern; 1 if there is none."""
        return math.isqrt(len(self.cfa or "G"))

    def without_effect(self, spelled: Callable[[str], str] = str) -> list[str]:
        """A sentence on each option that the others leave idle, with their names `spelled`."""
        fast, sigma = spelled("fast"), spelled("sigma")
        reasons = {
            "solver": self.fast and f"with {fast}, which codes no patches over a dictionary",
            "keep_impulses": (self.sigma is not None or self.cfa)
            and f"with {spelled('cfa') if self.cfa else sigma}, since none are sought",
            "rician": self.sigma == 0 and f"when {sigma} is 0",
            "strength": self.sigma == 0 and f"when {sigma} is 0",
            "grain": self.sigma == 0 and f"when {sigma} is 0",
            "chroma": self.sigma == 0 and f"when {sigma} is 0",
        }
        return [
            f"{spelled(name)} has no effect {reason}"
            for name, reason in reasons.items()
            if reason and getattr(self, name) != getattr(Options, name)
        ]

    @property
    def solver_is_idle_on_colour(self) -> bool:
        """Whether one was chosen, though the default method codes no patch of a colour image."""
        is_default = self.method == "nonlocal" and self.effort == "default"
        return is_default and self.solver != Options.solver

    @property
    def effort(self) -> str:
        return "fast" if self.fast else "best" if self.best else "default"


def _is_pattern(cfa: object) -> bool:
    is_square = isinstance(cfa, str) and math.isqrt(len(cfa)) ** 2 == len(cfa)
    return is_square and set(str(cfa).upper()) == set("RGB")
