"""NIfTI-1 and NIfTI-2 in one file. A frame is a slice, and the header is copied as it is.

The real and the imaginary part of complex voxels are two channels.
"""

import io
from collections.abc import Iterable
from typing import Any, BinaryIO, NamedTuple

import nibabel
import numpy as np

from imaging.errors import InputError, encoding
from imaging.files.formats import Target
from imaging.files.metadata.transfer import Part, metadata_for, source_metadata
from imaging.files.picture import Picture, scaling_of
from imaging.files.planes import Planes, packing, require_length, spooled
from imaging.files.stack import CHANNEL, DEPTH, TIME, Stack, coordinates_of

# The standard's axes, fastest first. The last three hold the components of a vector or a tensor.
_AXES = ("x", "y", DEPTH, TIME, CHANNEL, f"{CHANNEL} 2", f"{CHANNEL} 3")
_HEADER = "the NIfTI header, with its geometry and scaling"
# The intent codes of voxels that are not intensities.
_INTENTS = (
    dict.fromkeys((1002, 1003, 2002), "labels")
    | dict.fromkeys((1004, 1005), "matrices")
    | dict.fromkeys((1006, 1007, 1010), "vectors")
    | dict.fromkeys((1008, 1009), "a mesh")
)
_MAX_HEADER_BYTES = 2**28
_MAX_NIFTI1_SIDE = 2**15 - 1


class _Layout(NamedTuple):
    header: bytes  # with its extensions: all that comes before the voxels
    planes: Planes


def read_frames(file: BinaryIO, name: str) -> Stack:
    planes = _planes_of(header := _header_in(file))
    require_length(file, planes.end)
    if planes.offset > _MAX_HEADER_BYTES:
        raise InputError(f"its header is past the limit of {_MAX_HEADER_BYTES >> 20} MiB")
    file.seek(0)
    layout = _Layout(file.read(planes.offset), planes)
    original = source_metadata("NIFTI", {}, [Part(0, None, name=_HEADER)], layout=layout)

    meaning: dict[str, Any] = {"scaling": _scaling(header)}
    meaning["intent"] = _INTENTS.get(int(header["intent_code"]))
    meaning["is_complex"] = planes.shape[2] == 2

    def read(index: int) -> Picture:
        frame = planes.read(file, index)
        pixels = frame[..., 0] if frame.shape[2] == 1 else frame
        return Picture(pixels, None, "NIFTI", {"original": original} | meaning)

    return Stack(read, coordinates_of([planes.axes]))


def _header_in(file: BinaryIO) -> Any:
    file.seek(0)
    block = file.read(nibabel.Nifti2Header.sizeof_hdr)
    version = nibabel.Nifti2Header if block[4:7] == b"n+2" else nibabel.Nifti1Header
    return version(block[: version.sizeof_hdr], check=False)


def _scaling(header: Any) -> tuple[float, float]:
    """The factor and the offset that turn voxels into physical values."""
    slope, offset = float(header["scl_slope"]), float(np.nan_to_num(header["scl_inter"]))
    return (slope, offset) if slope and np.isfinite(slope) else (1.0, 0.0)


def _planes_of(header: Any) -> Planes:
    dtype, channels = header.get_data_dtype(), 1
    if dtype.names == ("R", "G", "B"):
        dtype, channels = np.dtype(np.uint8), 3
    if dtype.kind == "c":
        dtype, channels = np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}"), 2
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        kind = header.get_value_label("datatype")
        raise InputError(f"{kind} voxels are not supported; save them as floats")
    axes = list(zip(_AXES, header.get_data_shape(), strict=False))
    offset = max(header.get_data_offset(), header.single_vox_offset)
    return Planes.of(dict(reversed(axes)), dtype, offset, channels)


def write_frames(file: BinaryIO, pictures: Iterable[Picture], target: Target) -> list[str]:
    """Write the pictures under the header that they came with, or else as a plain volume."""
    name = target.name
    with spooled(pictures, name) as (spool, planes, picture), packing(file, name) as output:
        metadata = metadata_for(picture.metadata, "NIFTI")
        metadata.take()
        layout = metadata.layout
        if layout and layout.planes.matches(planes):
            if layout.planes.dtype.name != planes.dtype.name:
                layout = _retyped(layout, _voxel_type(planes), scaling_of(picture))
        else:
            if layout:
                metadata.lost.append(_HEADER)
            with encoding(name, "NIFTI"):
                layout = _Layout(_new_header(planes), planes)
        output.write(layout.header)
        for index in range(planes.n_frames):
            output.write(planes.read(spool, index).astype(layout.planes.dtype).tobytes())
    if picture.no_data is not None:
        metadata.lost.append("the no-data value")
    return metadata.lost


def _voxel_type(planes: Planes) -> np.dtype | str:
    by_channels = {2: f"complex{16 * planes.dtype.itemsize}", 3: "RGB"}
    return by_channels.get(planes.shape[2], planes.dtype)


def _retyped(layout: _Layout, dtype: np.dtype | str, scaling: tuple[float, float]) -> _Layout:
    header = _header_in(io.BytesIO(layout.header))
    header.set_data_dtype(dtype)
    header.set_slope_inter(*scaling)
    block = bytes(header.binaryblock)
    return _Layout(block + layout.header[len(block) :], _planes_of(header))


def _new_header(planes: Planes) -> bytes:
    height, width, _ = planes.shape
    shape = width, height, planes.n_frames
    header = nibabel.Nifti2Header() if max(shape) > _MAX_NIFTI1_SIDE else nibabel.Nifti1Header()
    header.set_data_dtype(_voxel_type(planes))
    header.set_data_shape(shape)
    header.set_data_offset(header.single_vox_offset)
    return bytes(header.binaryblock.ljust(header.single_vox_offset, b"\0"))
