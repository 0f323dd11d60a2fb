"""Downloading Extended Yale B: the only code of the project that starts a connection by itself."""

import logging
import tempfile
from pathlib import Path

import pooch

from facerec.databases.archives import members_of
from facerec.databases.catalogue import DATABASES
from facerec.databases.loading import faces_among
from imaging.atomic import require_writable
from imaging.errors import InputError

_HOME = "http://vision.ucsd.edu/extyaleb/CroppedYaleBZip/CroppedYale.zip"
URLS = (f"https://web.archive.org/web/20220127084451id_/{_HOME}", _HOME)
_TIMEOUT_SECONDS = 30


def fetch_yaleb(folder: Path, urls: tuple[str, ...] = URLS) -> Path:
    """Put the archive in `folder`. Its owner publishes no checksum, so its contents are checked."""
    target, failures = folder / "CroppedYale.zip", []
    if target.exists() and not _fault(target):
        return target
    require_writable(folder)
    pooch.get_logger().setLevel(logging.WARNING)
    for url in urls:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as drafts:
            downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
            try:
                draft = Path(pooch.retrieve(url, None, target.name, drafts, downloader=downloader))
                fault = _fault(draft)
            except OSError as error:
                status = getattr(getattr(error, "response", None), "status_code", None)
                fault = f"HTTP {status}" if status else type(error).__name__
            if not fault:
                return draft.replace(target)
            failures.append(f"{url} ({fault})")
    raise InputError(f"could not fetch {' or '.join(failures)}; put {target.name} in {folder}")


def _fault(archive: Path) -> str | None:
    database = DATABASES["yaleb"]
    try:
        with members_of(archive) as members:
            sizes = [len(members[name]()) for name in faces_among(members, database, "")]
    except InputError:
        return "not a sound zip archive"
    return None if len(sizes) >= database.n_faces else f"{len(sizes)} of {database.n_faces} faces"
