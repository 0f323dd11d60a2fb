"""Downloading a file: the only code that starts a connection by itself."""

import logging
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pooch

from imaging.errors import InputError
from imaging.files.atomic import require_writable

_TIMEOUT_SECONDS = 30

Show = Callable[[float], None]  # takes the fraction of a file that has arrived


def download(
    target: Path, urls: Sequence[str], fault_of: Callable[[Path], str | None], show: Show
) -> Path:
    """Try each link in turn. Only a file with no fault takes the target's place."""
    if target.exists() and not fault_of(target):
        return target
    folder, failures = target.parent, []
    require_writable(folder)
    pooch.get_logger().setLevel(logging.WARNING)
    for url in urls:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as drafts:
            downloader = pooch.HTTPDownloader(_Progress(show), 2**16, timeout=_TIMEOUT_SECONDS)
            try:
                draft = Path(pooch.retrieve(url, None, target.name, drafts, downloader=downloader))
                fault = fault_of(draft)
            except OSError as error:
                status = getattr(getattr(error, "response", None), "status_code", None)
                fault = f"HTTP {status}" if status else type(error).__name__
            if not fault:
                return draft.replace(target)
            failures.append(f"{url} ({fault})")
    raise InputError(f"could not fetch {' or '.join(failures)}; put {target.name} in {folder}")


@dataclass
class _Progress:
    """A progress bar, in the form that pooch expects."""

    show: Show
    total: int = 0
    done: int = 0

    def update(self, n_bytes: int) -> None:
        self.done += n_bytes
        self.show(min(1, self.done / self.total) if self.total else 0)

    def reset(self) -> None:
        self.done = 0

    def close(self) -> None:
        """The bar belongs to the caller."""
