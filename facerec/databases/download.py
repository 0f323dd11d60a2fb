"""Downloading Extended Yale B."""

from pathlib import Path

from facerec.databases.archives import members_of
from facerec.databases.catalogue import DATABASES
from facerec.databases.readers import faces_among
from facerec.download import Show, download
from imaging.errors import InputError

_YALEB_HOME = "http://vision.ucsd.edu/extyaleb/CroppedYaleBZip/CroppedYale.zip"
YALEB_URLS = (f"https://web.archive.org/web/20220127084451id_/{_YALEB_HOME}", _YALEB_HOME)


def fetch_yaleb(folder: Path, mirror: str | None, show: Show) -> Path:
    """Put the archive in `folder`. Its owner publishes no checksum, so its contents are checked."""
    return download(
        folder / "CroppedYale.zip", [mirror] if mirror else YALEB_URLS, _yaleb_fault, show
    )


def _yaleb_fault(archive: Path) -> str | None:
    database = DATABASES["yaleb"]
    try:
        with members_of(archive) as members:
            sizes = [len(members[name]()) for name in faces_among(members, database, "")]
    except InputError:
        return "not a complete zip archive"
    return None if len(sizes) >= database.n_faces else f"{len(sizes)} of {database.n_faces} faces"
