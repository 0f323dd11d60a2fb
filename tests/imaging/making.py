"""Small files, made by other libraries or by hand."""

import io
import struct
import zlib

import numpy as np
import tifffile
from PIL import Image, ImageCms
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from imaging.files.reader import decode_image

RGB = np.random.default_rng(0).integers(0, 256, (6, 9, 3), np.uint8)
GREY, ALPHA = RGB[..., 0], RGB[..., 1]
DEEP = np.random.default_rng(1).integers(0, 65536, (6, 9, 3), np.uint16)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
CAPTION = "Zażółć 写真".encode()
RECORDS = b"\x1c\x02\x78" + struct.pack(">H", len(CAPTION)) + CAPTION


def saved(image, kind, **options):
    image = Image.fromarray(image) if isinstance(image, np.ndarray) else image
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def tiff(pixels, **options):
    tifffile.imwrite(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def decoded(content):
    return decode_image(content, "photo")


def chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def png_with(chunks):
    plain = saved(RGB, "PNG")
    return plain[:33] + b"".join(chunk(*each) for each in chunks.items()) + plain[33:]


def segment(marker, data):
    return struct.pack(">BBH", 255, marker, len(data) + 2) + data


def packet(claims=""):
    body = f"<rdf:Description {claims}><dc:title>{CAPTION.decode()}</dc:title></rdf:Description>"
    return f'<x:xmpmeta xmlns:x="adobe:ns:meta/">{body}</x:xmpmeta>'.encode()


def exif_block(orientation=1, order=b"MM"):
    """With a caption in UTF-8, and a maker note whose offsets count from the block's start."""

    def directory(tags, at):
        (table := ImageFileDirectory_v2(prefix=order)).update(tags)
        return table.tobytes(at)

    first = directory({270: CAPTION, 274: orientation, 34665: 200}, 8)
    first = first[:2] + first[2:].ljust(190, b"\0")
    note = directory({7: b"lens " + CAPTION}, 218)
    header = b"MM\0*\0\0\0\x08" if order == b"MM" else b"II*\0\x08\0\0\0"
    return b"Exif\0\0" + header + first + directory({37500: note}, 200)


def phone_photo(orientation=1):
    """A JPEG with EXIF, XMP, IPTC, a profile, a maker's segment, a gain map and a video."""
    gain_map = Image.fromarray(GREY)
    gain_map.encoderinfo = {"xmp": packet('hdrgm:GainMapMax="2"')}
    claims = packet("""hdrgm:Version="1.0" GCamera:MotionPhoto='1'""")
    both = saved(
        RGB, "MPO", save_all=True, append_images=[gain_map], xmp=claims, icc_profile=PROFILE
    )
    resources = (
        b"Photoshop 3.0\0" + struct.pack(">4sHHI", b"8BIM", 0x404, 0, len(RECORDS)) + RECORDS
    )
    own = (
        segment(0xE1, exif_block(orientation)) + segment(0xED, resources) + segment(0xE6, b"GoPro")
    )
    return both[:20] + own + both[20:] + b"\0\0\0\x0cftypmp42 and a video"
