"""An output holds no stale copy of its picture, and is no more readable than its input."""

import io
import re
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from denoise.command.cli import app
from tests.denoise import pictures
from tests.imaging.making import packet, saved, segment

PHOTO = pictures.saved(pictures.ASTRONAUT)
SMALL = saved(PHOTO[::2, ::2], "JPEG", quality=90)


def exif_with_thumbnail(orientation):
    """And with a maker's preview."""
    (first := ImageFileDirectory_v2(prefix=b"II")).update({274: orientation, 37500: SMALL})
    head = bytearray(b"II*\0\x08\0\0\0" + first.tobytes(8))
    struct.pack_into("<I", head, 8 + 2 + 2 * 12, len(head))
    (second := ImageFileDirectory_v2(prefix=b"II")).update({513: len(head) + 30, 514: len(SMALL)})
    return b"Exif\0\0" + head + second.tobytes(len(head)) + SMALL


def embedded(name):
    content = Path(name).read_bytes()
    starts = [found.start() for found in re.finditer(b"\xff\xd8\xff\xe0", content)]
    return [Image.open(io.BytesIO(content[at:])) for at in starts if at]


@pytest.mark.parametrize("output", ["b.jpg", "b.png", "b.webp"])
@pytest.mark.parametrize("orientation", [1, 6])
def test_nothing_shows_what_a_mask_took_away(command, orientation, output):
    claims = packet('GImage:Data="/9j/secret" GCamera:MotionPhoto="1"')
    both = saved(PHOTO, "MPO", save_all=True, append_images=[Image.fromarray(PHOTO)], xmp=claims)
    own = segment(0xE1, exif_with_thumbnail(orientation)) + segment(0xE4, SMALL)
    Path("a.jpg").write_bytes(both[:20] + own + both[20:] + b"\0\0\0\x0cftypmp42 secret")
    mask = np.pad(np.full((100, 110), 255, np.uint8), 30)
    Image.fromarray(np.rot90(mask, -(orientation == 6))).save("mask.png")
    assert (
        "motion video"
        in command(app, "a.jpg", "--mask", "mask.png", "--sigma", 0, "--fast", "-o", output).err
    )
    assert b"secret" not in Path(output).read_bytes()
    for copy in embedded(output):
        assert np.std((np.asarray(copy.resize(mask.shape[::-1]), float) - PHOTO)[mask > 0]) > 25


@pytest.mark.parametrize("orientation", [1, 6])
def test_the_thumbnail_shows_the_result(command, orientation):
    Path("a.jpg").write_bytes(saved(255 - PHOTO, "JPEG", exif=exif_with_thumbnail(orientation)))
    command(app, "a.jpg", "--fast")
    with Image.open("a.denoised.jpg") as result:
        fields = result.getexif().get_ifd(-1)
        thumbnail = Image.open(io.BytesIO(result.info["exif"][6 + fields[513] :][: fields[514]]))
        assert (
            ImageOps.exif_transpose(result).size == PHOTO.shape[:2][:: 1 if orientation > 4 else -1]
        )
    assert np.std(np.asarray(thumbnail.resize(PHOTO.shape[1::-1]), float) - (255 - PHOTO)) < 15


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such permissions")
@pytest.mark.parametrize(("mode", "barred"), [(0o600, 0o077), (0o640, 0o007), (0o400, 0o077)])
def test_what_is_made_from_a_file_is_no_more_readable(command, mode, barred):
    Path("a.png").write_bytes(saved(PHOTO, "PNG"))
    Path("a.png").chmod(mode)
    Path("a.denoised.png").touch(0o644)
    command(app, "a.png", "--fast", "--compare", "figure.png")
    for name in ("a.denoised.png", "figure.png"):
        assert Path(name).stat().st_mode & (barred | 0o600) == 0o600
