"""Downloading the face models and Yale B: the only code that starts a connection by itself."""

import logging
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pooch

from facerec.databases.archives import members_of
from facerec.databases.catalogue import DATABASES
from facerec.databases.loading import faces_among
from facerec.networks import SFACE, YUNET
from imaging.errors import InputError
from imaging.files.atomic import require_writable

_YALEB_HOME = "http://vision.ucsd.edu/extyaleb/CroppedYaleBZip/CroppedYale.zip"
YALEB_URLS = (f"https://web.archive.org/web/20220127084451id_/{_YALEB_HOME}", _YALEB_HOME)
# Both are the publisher's own.
MODEL_URLS = (
    "https://github.com/opencv/opencv_zoo/raw/966be4cb6eefc2a4f586ed0581bf4bbaa2533070"
    "/models/{folder}/{name}",
    "https://huggingface.co/opencv/{folder}/resolve/main/{name}",
)
_TIMEOUT_SECONDS = 30

Show = Callable[[float], None]  # takes the share of a file that has come


def fetch_models(folder: Path, mirror: str | None, show: Show) -> None:
    """Put both files in `folder`, unless they are there and sound. A mirror is a folder's URL."""
    for model in (YUNET, SFACE):
        urls = [url.format(folder=model.zoo_folder, name=model.name) for url in MODEL_URLS]
        urls = [f"{mirror.rstrip('/')}/{model.name}"] if mirror else urls
        _fetch(folder / model.name, urls, model.fault, show)


def fetch_yaleb(folder: Path, mirror: str | None, show: Show) -> Path:
    """Put the archive in `folder`. Its owner publishes no checksum, so its contents are checked."""
    return _fetch(
        folder / "CroppedYale.zip", [mirror] if mirror else YALEB_URLS, _yaleb_fault, show
    )


def _fetch(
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


def _yaleb_fault(archive: Path) -> str | None:
    database = DATABASES["yaleb"]
    try:
        with members_of(archive) as members:
            sizes = [len(members[name]()) for name in faces_among(members, database, "")]
    except InputError:
        return "not a sound zip archive"
    return None if len(sizes) >= database.n_faces else f"{len(sizes)} of {database.n_faces} faces"
