"""The choices that training and identification take, checked. It imports nothing heavy."""

from dataclasses import dataclass, replace
from fractions import Fraction

from facerec.databases.catalogue import DATABASES
from imaging.errors import InputError
from solvers import SOLVERS

PROJECTIONS = ("eigenfaces", "randomfaces")
FEATURES = ("auto", "learned", "gradient", "pixels", *PROJECTIONS)
OCCLUSIONS = ("auto", "none", "cab", "reweighted")
DEFAULT_THRESHOLD = 0.5
# Of a stored face, in pixels.
MIN_SIDE = 4
MAX_SIDE = 512


@dataclass(frozen=True)
class Training:
    """`Gallery.from_images` documents them."""

    size: tuple[int, int] | None = None
    downsample: float | None = None
    features: str = "auto"
    crop: bool = False
    dimensions: int | None = None

    def __post_init__(self) -> None:
        if self.dimensions is not None and (
            self.features not in PROJECTIONS or self.dimensions < 2
        ):
            raise InputError(
                f"dimensions must be at least 2, and go with {' or '.join(PROJECTIONS)}"
            )
        if self.features not in FEATURES:
            raise InputError(
                f"features must be one of {', '.join(FEATURES)}; not {self.features!r}"
            )
        if self.size and self.downsample:
            raise InputError("give a size or a downsampling rate, not both")
        if self.size and not MIN_SIDE <= min(self.size) <= max(self.size) <= MAX_SIDE:
            raise InputError(f"each side of size must be from {MIN_SIDE} to {MAX_SIDE}")
        if self.downsample is not None and not 0 < self.downsample <= 1:
            raise InputError(f"downsample must be above 0 and at most 1, not {self.downsample}")

    def for_database(self, name: str | None) -> "Training":
        """A studio database needs no network, even one of whole photos."""
        is_studio = name is not None and DATABASES[name].is_studio
        return replace(self, features="gradient") if is_studio and self.features == "auto" else self


@dataclass(frozen=True)
class Query:
    """`Gallery.identify` documents them."""

    top: int = 5
    threshold: float = DEFAULT_THRESHOLD
    solver: str | None = None
    occlusion: str = "auto"
    n_jobs: int | None = None
    crop: bool = False

    def __post_init__(self) -> None:
        if self.occlusion not in OCCLUSIONS:
            raise InputError(f"occlusion must be one of {', '.join(OCCLUSIONS)}")
        if not 0 <= self.threshold <= 1:
            raise InputError(f"threshold must be from 0 to 1, not {self.threshold}")
        if self.top < 1:
            raise InputError(f"top must be at least 1, not {self.top}")
        usable = usable_solvers(self.occlusion)
        if self.solver is not None and self.solver not in usable:
            raise InputError(
                f"solver {self.solver!r} does not go with occlusion {self.occlusion};"
                f" choose from {', '.join(usable)}"
            )


def usable_solvers(occlusion: str) -> list[str]:
    """Basis pursuit needs an exact fit, which only the cross-and-bouquet model always has."""
    if occlusion == "cab":
        return [name for name, solver in SOLVERS.items() if solver.cab]
    return [name for name, solver in SOLVERS.items() if solver.family != "pursuit"]


def parse_size(text: str) -> tuple[int, int]:
    try:
        width, height = map(int, text.lower().replace("×", "x").split("x"))
    except ValueError:
        raise InputError(f"size must look like 60x80, not {text!r}") from None
    return width, height


def parse_rate(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise InputError(f"downsample must look like 1/4 or 0.25, not {text!r}") from None
