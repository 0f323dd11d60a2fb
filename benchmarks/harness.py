"""Timing, and the pages of tables and plots that benchmarks write."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

DATA = Path(os.environ.get("SPARSIGHT_DATA", Path(__file__).parents[2] / "shared/data"))
os.environ.setdefault("FACEREC_MODELS", str(DATA.absolute() / "models"))


class Race(NamedTuple):
    problem: str
    peer: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    objective: Callable[[Any], Any]  # of either side's result; lower is better
    target: float = 1.0


def timed(function: Callable[..., Any], *args: Any, repeats: int = 1, **options: Any) -> Any:
    """The function's answer, and its least time over some calls."""
    best = float("inf")
    for _ in range(repeats):
        time.sleep(0.1 * (repeats > 1))  # BLAS threads spin for a while after the last call
        start = time.perf_counter()
        answer = function(*args, **options)
        best = min(best, time.perf_counter() - start)
    return answer, best


def beside(value: float, published: float, digits: int = 1, *, at_most: bool = False) -> str:
    """A figure with the paper's after it, and in bold if it falls short."""
    ours, theirs = round(value, digits), round(published, digits)
    mark = "**" if (ours > theirs if at_most else ours < theirs) else ""
    return f"{mark}{ours:.{digits}f}{mark} ({theirs:.{digits}f})"


@dataclass
class Page:
    """One Markdown page of results, echoed as it is written."""

    folder: Path
    name: str
    quick: bool
    parts: list[str] = field(default_factory=list)
    shortfalls: list[str] = field(default_factory=list)

    def check(
        self, what: str, value: float, target: float, digits: int = 1, *, at_most: bool = False
    ) -> str:
        """The figure as a page shows it. If it misses its target, the run says so when it ends."""
        if value > target if at_most else value < target:
            self.shortfalls.append(f"{self.name}: {what} is {value:.4g}; the target is {target:g}")
        return f"{value:.{digits}f}"

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def say(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        self.parts.append(text)

    def table(self, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
        def line(cells: Sequence[Any]) -> str:
            texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
            return f"| {' | '.join(texts)} |"

        self.say("\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)]))

    def plot(self, name: str, curves: Mapping[str, tuple[Any, Any]], **axes: Any) -> None:
        figure = Figure(figsize=(5.5, 3.3), layout="constrained")
        panel = figure.add_subplot(**axes)
        for label, (x, y) in curves.items():
            panel.plot(x, y, ".-", label=label)
        panel.legend(fontsize=8)
        figure.savefig(self.folder / f"{name}.png", dpi=90)
        self.say(f"![{axes['ylabel']} against {axes['xlabel']}]({name}.png)")

    def save(self) -> None:
        (self.folder / f"{self.name}.md").write_text("\n\n".join(self.parts) + "\n", "utf-8")
