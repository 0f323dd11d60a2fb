"""Downloading the two networks."""

from pathlib import Path

from facerec.download import Show, download
from facerec.models.files import SFACE, YUNET

# Both are the publisher's own.
MODEL_URLS = (
    "https://github.com/opencv/opencv_zoo/raw/966be4cb6eefc2a4f586ed0581bf4bbaa2533070"
    "/models/{folder}/{name}",
    "https://huggingface.co/opencv/{folder}/resolve/main/{name}",
)


def fetch_models(folder: Path, mirror: str | None, show: Show) -> None:
    """Put both files in `folder`, unless they are there and sound. A mirror is a folder's URL."""
    for model in (YUNET, SFACE):
        urls = [url.format(folder=model.zoo_folder, name=model.name) for url in MODEL_URLS]
        urls = [f"{mirror.rstrip('/')}/{model.name}"] if mirror else urls
        download(folder / model.name, urls, model.fault, show)
