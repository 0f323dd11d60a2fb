"""Downloading the two networks and Extended Yale B: the only code that starts a connection."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import requests
from requests.adapters import HTTPAdapter
from requests.exceptions import ChunkedEncodingError
from urllib3 import Retry

from facerec.databases.archives import members_of
from facerec.databases.catalogue import DATABASES
from facerec.databases.readers import faces_among
from facerec.models import SFACE, YUNET
from imaging.errors import InputError
from imaging.files.atomic import replacing, require_writable

# Both are the publisher's own.
MODEL_URLS = (
    "https://github.com/opencv/opencv_zoo/raw/966be4cb6eefc2a4f586ed0581bf4bbaa2533070"
    "/models/{folder}/{name}",
    "https://huggingface.co/opencv/{folder}/resolve/main/{name}",
)
_YALEB_HOME = "http://vision.ucsd.edu/extyaleb/CroppedYaleBZip/CroppedYale.zip"
YALEB_URLS = (f"https://web.archive.org/web/20220127084451id_/{_YALEB_HOME}", _YALEB_HOME)

_TIMEOUT_SECONDS = 30
_BUSY = (408, 429, 500, 502, 503, 504)
_RETRY = Retry(3, backoff_factor=1, status_forcelist=_BUSY, raise_on_status=False)
# urllib3 does not try again once a body has begun to arrive.
_MAX_CUTS = 3

Show = Callable[[float], None]  # takes the fraction of a file that has arrived


def fetch_models(folder: Path, mirror: str | None, show: Show) -> None:
    """Put both files in `folder`, unless they are there and sound. A mirror is a folder's URL."""
    for model in (YUNET, SFACE):
        urls = [url.format(folder=model.zoo_folder, name=model.name) for url in MODEL_URLS]
        urls = [f"{mirror.rstrip('/')}/{model.name}"] if mirror else urls
        _download(folder / model.name, urls, model.fault, show)


def fetch_yaleb(folder: Path, mirror: str | None, show: Show) -> Path:
    """Put the archive in `folder`. Its owner publishes no checksum, so its contents are checked."""
    _download(
        path := folder / "CroppedYale.zip", [mirror] if mirror else YALEB_URLS, _yaleb_fault, show
    )
    return path


def _yaleb_fault(archive: Path) -> str | None:
    database = DATABASES["yaleb"]
    try:
        with members_of(archive) as members:
            sizes = [len(members[name]()) for name in faces_among(members, database, "")]
    except InputError:
        return "not a complete zip archive"
    return None if len(sizes) >= database.n_faces else f"{len(sizes)} of {database.n_faces} faces"


def _download(
    target: Path, urls: Sequence[str], fault_of: Callable[[Path], str | None], show: Show
) -> None:
    """Try each link in turn. Only a file with no fault takes the target's place."""
    if target.exists() and not fault_of(target):
        return
    require_writable(target.parent)
    failures = []
    with tempfile.TemporaryDirectory() as folder:
        arrived = Path(folder, target.name)
        for url in urls:
            if fault := _retrieve(url, arrived, show) or fault_of(arrived):
                failures.append(f"{url} ({fault})")
                continue
            with arrived.open("rb") as source, replacing(target) as file:
                shutil.copyfileobj(source, file)
            return
    raise InputError(
        f"could not fetch {' or '.join(failures)}; put {target.name} in {target.parent}"
    )


def _retrieve(url: str, path: Path, show: Show) -> str | None:
    """Save what a link holds, or return why that failed."""
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, HTTPAdapter(max_retries=_RETRY))
        for _ in range(1 + _MAX_CUTS):
            try:
                response = session.get(url, stream=True, timeout=_TIMEOUT_SECONDS)
            except requests.RequestException as error:
                return type(error).__name__
            if not response.ok:
                return f"HTTP {response.status_code}"
            total = int(response.headers.get("Content-Length", 0))
            with path.open("wb") as file, suppress(ChunkedEncodingError, requests.ConnectionError):
                for chunk in response.iter_content(2**16):
                    file.write(chunk)
                    show(min(file.tell() / total, 1) if total else 0)
                return None
    return "the connection was cut"
