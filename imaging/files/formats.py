"""The table of image formats; telling them by content and by name; finding them in folders."""

import importlib
import os
import pkgutil
import re
import shlex
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from imaging.errors import InputError, extra

# Enough to reach NIfTI's signature, even through gzip.
HEAD_BYTES = 2048
GZIP = b"\x1f\x8b"
_UP_TO_16_BITS = ("uint8", "uint16")
_NUMBERS = (*[f"{sign}int{8 << i}" for sign in ("", "u") for i in range(4)], "float32", "float64")
# What systems leave behind: macOS, Windows, Linux, AFP and NetApp; then Synology and QNAP.
_SYSTEM_FILES = re.compile(
    r"__macosx|thumbs\.db|desktop\.ini|\$recycle\.bin|recycler|system volume information"
    r"|lost\+found|network trash folder|temporary items|~snapshot"
    r"|[#@](recycle|snapshots?|eadir|tmp|sharebin|sharesnap|recently-snapshot|transcode)|@__\w+",
    re.IGNORECASE,
)


class Extra(NamedTuple):
    """An optional part of the install."""

    name: str
    library: str
    needed_for: str


@dataclass(frozen=True)
class Format:
    """A file format. Its functions are given as "module:function", and imported at first use.

    A format of one image has `reader(content)`, which returns the samples and their metadata, and
    `writer(samples, metadata)`, which returns the content. A format that `holds_stacks` has
    `reader(file, name)`, which returns a `Stack`, and `writer(file, pictures, target)`, which
    returns the names of what was lost. RAW has the reader of a stack, and the writer of one image.
    """

    name: str
    suffixes: str
    signature: bytes  # a regular expression for its first bytes
    reader: str = ""
    writer: str = ""
    size_reader: str = ""  # from a file to the width and height in its header
    main_image_reader: str = ""  # where a stack's pages may be one image's masks and overviews
    extra: Extra | None = None
    quality: int | None = None  # the default, if it is lossy; its writer then takes one as well
    types: tuple[str, ...] = ("uint8",)
    colour_types: tuple[str, ...] = _UP_TO_16_BITS  # those of `types` that it holds as RGB too
    max_bits: int = 64  # a 16-bit picture fits only if its own format has no more than this
    max_side: int = 2**31
    holds_grey: bool = True  # or else it stores grey as RGB
    holds_alpha: bool = True
    holds_stacks: bool = False
    holds_any_samples: bool = False  # any type, size, number of bands and colour space
    is_scientific: bool = False  # its integers are measurements, which have no white
    may_be_gzipped: bool = False

    def __str__(self) -> str:
        return self.name

    def holds_floats(self, is_grey: bool) -> bool:
        return self.holds_any_samples or "float32" in (self.types if is_grey else self.colour_types)

    def load(self, function: str) -> Callable[..., Any]:
        """One of the format's functions, such as its `reader`."""
        if self.extra and not self.is_installed:
            raise InputError(f"{self.extra.needed_for} needs {extra(self.extra.name)}")
        return pkgutil.resolve_name(f"imaging.files.{function}")

    @property
    def is_installed(self) -> bool:
        try:
            return not self.extra or bool(importlib.import_module(self.extra.library))
        except ImportError:
            return False


@dataclass(frozen=True)
class Target:
    """A file that is to be written."""

    name: str
    format: Format
    renamed: Mapping[str, str] = field(default_factory=dict)  # the other files of an OME-TIFF set
    quality: int | None = None  # if not the format's own


# The first signature that matches decides, so RAW stands before TIFF, and AVIF before HEIF.
_TABLE = (
    RAW := Format(
        "RAW",
        "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf"
        " srw x3f",
        rb"II\*\0....CR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|FOVb|\0MRM|....ftypcrx |II....HEAPCCDR",
        "raw:read_frames", "dng:encode", main_image_reader="raw:read_preview",
        extra=Extra("raw", "rawpy", "camera RAW"), types=("uint16",), holds_alpha=False,
    ),
    Format(
        "PNG", "png", rb"\x89PNG",
        "png:decode", "png:encode", "png:declared_size",
        types=_UP_TO_16_BITS,
    ),
    Format(
        "JPEG", "jpg jpeg jpe jfif", rb"\xff\xd8\xff",
        "jpeg:decode", "jpeg:encode", "jpeg:declared_size",
        quality=95, max_side=65500, holds_alpha=False,
    ),
    TIFF := Format(
        "TIFF", "tif tiff", rb"II[*+]\0|MM\0[*+]",
        "tiff.reader:read_pages", "tiff.writer:write_pages", "tiff.reader:declared_size",
        main_image_reader="tiff.reader:read_main_image", holds_stacks=True, holds_any_samples=True,
    ),
    Format(
        "BMP", "bmp", rb"BM....\0\0\0\0",
        "simple:decode_bmp", "simple:encode_bmp", "simple:declared_size",
    ),
    Format(
        "GIF", "gif", rb"GIF8[79]a",
        "simple:decode_gif", "simple:encode_gif", "simple:declared_size",
        max_side=65535,
    ),
    Format(
        "WEBP", "webp", rb"RIFF....WEBP",
        "simple:decode_webp", "simple:encode_webp", "simple:webp_size",
        max_side=16383, holds_grey=False,
    ),
    Format(
        "PPM", "pgm ppm pbm pnm", rb"P[1-6]\s*(#|\d+\s+[\d#])",
        "netpbm:read_frames", "netpbm:write_frames", "netpbm:declared_size",
        types=_UP_TO_16_BITS, holds_alpha=False, holds_stacks=True,
    ),
    Format(
        "AVIF", "avif", rb"....ftyp(avi[fs]|m[is]f1(....){1,6}avi[fs])",
        "heif:decode_avif", "heif:encode_avif", "heif:declared_size",
        quality=90, types=_UP_TO_16_BITS, max_bits=12, max_side=32768,
    ),
    Format(
        "HEIF", "heic heif", rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)",
        "heif:decode_heic", "heif:encode_heic", "heif:declared_size",
        extra=Extra("heic", "pillow_heif", "HEIC"),
        quality=65, types=_UP_TO_16_BITS, max_bits=12, max_side=16384,
    ),
    Format(
        "FITS", "fits fit fts fits.gz fit.gz fts.gz fits.fz", rb"SIMPLE  =",
        "fits:read_frames", "fits:write_frames",
        extra=Extra("fits", "astropy.io", "FITS"),
        types=_NUMBERS, colour_types=_NUMBERS, holds_alpha=False, holds_stacks=True,
        is_scientific=True, may_be_gzipped=True,
    ),
    Format(
        "NIFTI", "nii nii.gz",
        rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|(\x1c\x02\0\0|\0\0\x02\x1c)n\+2\0",
        "nifti:read_frames", "nifti:write_frames",
        extra=Extra("nifti", "nibabel", "NIfTI"),
        types=_NUMBERS, colour_types=("uint8",), holds_alpha=False, holds_stacks=True,
        is_scientific=True, may_be_gzipped=True,
    ),
)  # fmt: skip
FORMATS = {kind.name: kind for kind in _TABLE}
_BY_SUFFIX = {suffix: kind for kind in _TABLE for suffix in kind.suffixes.split()}


class Convertible(NamedTuple):
    """A kind of file that another program turns into one of ours."""

    name: str
    suffixes: str
    signature: bytes
    command: str


VIDEO = Convertible(
    "video",
    "3gp avi flv m2ts m4v mkv mov mp4 mpeg mpg mts ser webm wmv",
    rb"....(ftyp|moov|mdat)|\x1aE\xdf\xa3|RIFF....AVI |\0\0\x01[\xb3\xba]|FLV\x01|0&\xb2u",
    "`ffmpeg -i {file} frame%05d.png` makes frames, for `denoise --sequence`",
)
DICOM = Convertible(
    "DICOM file", "dcm dicom ima", rb".{128}DICM", "`dcm2niix {folder}` makes NIfTI files"
)


def convertible(name: str | PurePath, head: bytes) -> Convertible | None:
    """For a file that is in none of our formats."""
    for kind in VIDEO, DICOM:
        is_named = PurePath(name).suffix[1:].lower() in kind.suffixes.split()
        if is_named or re.match(kind.signature, head, re.S):
            return kind
    return None


def conversion_advice(name: str | PurePath, kind: Convertible) -> str:
    path = PurePath(name)
    command = kind.command.format(file=shlex.quote(str(path)), folder=shlex.quote(str(path.parent)))
    return f"{name}: a {kind.name}; {command}"


def format_of_content(head: bytes) -> Format | None:
    kinds: Iterable[Format] = _TABLE
    if head.startswith(GZIP):
        try:
            head = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(head, HEAD_BYTES)
        except zlib.error:
            return None
        kinds = [kind for kind in _TABLE if kind.may_be_gzipped]
    return next((kind for kind in kinds if re.match(kind.signature, head, re.S)), None)


def format_of_name(name: str | PurePath) -> Format | None:
    return _BY_SUFFIX.get(split_extension(name)[1][1:].lower())


def split_extension(name: str | PurePath) -> tuple[str, str]:
    """A file's stem and its extension, which may have two parts, as `.nii.gz` has."""
    path = PurePath(name)
    double = "".join(path.suffixes[-2:])
    extension = double if double[1:].lower() in _BY_SUFFIX else path.suffix
    return path.name.removesuffix(extension), extension


def is_system_file(name: str) -> bool:
    """Whether a file or folder is hidden, or is something that a system leaves behind."""
    return name.startswith(".") or bool(_SYSTEM_FILES.fullmatch(name))


def files_under(
    folder: Path,
    *,
    recursive: bool = False,
    on_error: Callable[[OSError], None] | None = None,
    is_wanted: Callable[[Path], bool] = bool,
) -> Iterator[Path]:
    """A folder's files, in order of name, without those that are hidden or the system's.

    A folder that cannot be listed raises its error, unless there is an `on_error` to take it.
    `is_wanted` is asked about each file and subfolder.
    """
    try:
        with os.scandir(folder) as entries:
            names = sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries)
    except OSError as error:
        if on_error is None:
            raise
        on_error(error)
        return
    for name, is_folder in names:
        if is_system_file(name) or not is_wanted(path := folder / name):
            continue
        if not is_folder:
            yield path
        elif recursive:
            yield from files_under(path, recursive=True, on_error=on_error, is_wanted=is_wanted)


def is_image(path: Path) -> bool:
    """By its name or its content. A damaged one counts, so that it is reported."""
    return bool(format_of_name(path) or (path.is_file() and format_of_content(head_of(path))))


def images_among(paths: Iterable[Path], *, recursive: bool = False) -> Iterator[Path]:
    """Each path that is not a folder, and the images of each that is."""
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        images = filter(is_image, files_under(path, recursive=recursive))
        if (first := next(images, None)) is None:
            where = "or its subfolders" if recursive else "itself"
            raise InputError(f"{path}: no images in this folder {where}")
        yield first
        yield from images


def head_of(path: Path) -> bytes:
    """A file's first bytes; none if it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)
    except OSError:
        return b""
