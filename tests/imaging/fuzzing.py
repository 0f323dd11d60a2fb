"""Cut and alter files, then read and write them. Run as a module, with a seed and a count."""

import io
import resource
import sys

import numpy as np

from imaging import InputError, Picture
from imaging.files.formats import FORMATS, Target
from imaging.files.reader import one_picture, stored_frames
from imaging.files.writer import encode_image, require_fit, save_pictures
from tests.imaging.making import (
    DEEP,
    GREY,
    PROFILE,
    RECORDS,
    RGB,
    decoded,
    exif_block,
    packet,
    phone_photo,
    png_with,
    saved,
    tiff,
)

STACK = np.stack([GREY] * 5)
SEEDS = [
    phone_photo(6),
    encode_image(decoded(phone_photo()), "TIFF"),
    encode_image(decoded(phone_photo()), "PNG"),
    png_with({b"eXIf": exif_block(8)[6:], b"cICP": bytes(4), b"pHYs": bytes([1] * 9)}),
    saved(RGB, "WEBP", exif=exif_block(3), xmp=packet(), icc_profile=PROFILE),
    tiff(STACK, imagej=True, truncate=True),
    tiff(STACK, ome=True, bigtiff=True, compression="lzw"),
    tiff(DEEP, resolution=(3, 3), extratags=[(42113, "s", 0, "0"), (34377, 7, None, RECORDS)]),
    b"P5 9 6 200\n".join([b"", GREY.tobytes(), GREY.tobytes()]),
    encode_image(Picture(DEEP[..., 0], no_data=7), "FITS")[: 2880 + 108],
    encode_image(Picture(GREY), "NIFTI"),
]


def damaged(content, rng):
    altered = bytearray(content)
    for _ in range(rng.integers(1, 5)):
        at = rng.integers(len(content) if rng.random() < 0.5 else min(400, len(content)))
        run = [rng.bytes(1), b"\0", b"\xff\xff", b"\x7f\xff\xff\xff", b"\x08"][rng.integers(5)]
        altered[at : at + len(run)] = run
    return bytes(altered[: rng.integers(len(content))] if rng.random() < 0.15 else altered)


def outcome(content, kind):
    try:
        file = io.BytesIO(content)
        pages = stored_frames(file, "a") if kind in ("TIFF", "FITS") else [one_picture(file, "a")]
        require_fit(pages[0], target := Target("b", FORMATS[kind]))
        save_pictures(output := io.BytesIO(), pages, target)
    except InputError as error:
        assert "\n" not in str(error)
        return "refused"
    except MemoryError:  # which a command puts in one line too
        return "refused"
    assert len(list(stored_frames(output, "b"))) == len(pages)
    return "written"


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
    rng = np.random.default_rng(int(sys.argv[1]))
    for i in range(int(sys.argv[2])):
        print(
            outcome(
                damaged(SEEDS[i % len(SEEDS)], rng), rng.choice(["TIFF", "JPEG", "PNG", "FITS"])
            )
        )
