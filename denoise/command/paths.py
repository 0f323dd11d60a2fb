"""Which files a command reads, where each result goes, and whether that is safe."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from imaging.errors import InputError
from imaging.files.atomic import require_writable
from imaging.files.formats import (
    RAW,
    Convertible,
    conversion_advice,
    convertible,
    files_under,
    format_of_name,
    head_of,
    is_image,
    split_extension,
)

_MARK = ".denoised"


@dataclass(frozen=True)
class FilePlan:
    """Iterates over (input, output) afresh each time, so that no list of files is kept."""

    inputs: Sequence[Path]
    output: str | None = None
    recursive: bool = False
    skip_existing: bool = False
    reference: Path | None = None
    figures: Mapping[str, Path] = field(default_factory=dict)  # by the flag that asks for each
    stds: Path | None = None
    saved_stds: Path | None = None
    is_sequence: bool = False

    @property
    def is_batch(self) -> bool:
        return len(self.inputs) > 1 or self.inputs[0].is_dir()

    @property
    def extras(self) -> list[Path]:
        """What is written beside the denoised image."""
        return [*self.figures.values(), *filter(None, [self.saved_stds])]

    def __iter__(self) -> Iterator[tuple[Path, Path]]:
        if not self.is_sequence:
            return self._pairs()
        from natsort import natsorted, ns

        return iter(natsorted(self._pairs(), lambda pair: pair[0], alg=ns.PATH | ns.IGNORECASE))

    def _pairs(self) -> Iterator[tuple[Path, Path]]:
        # A shell's *.png also matches an earlier run's outputs. Named alone, they are meant.
        fresh = [given for given in self.inputs if given.is_dir() or not is_output(given)]
        for given in fresh or self.inputs:
            if not given.is_dir():
                yield given, self._output_for(given, Path())
                continue
            for source in files_under(given, recursive=self.recursive):
                if is_image(source) and not is_output(source):
                    yield source, self._output_for(source, source.parent.relative_to(given))

    def _output_for(self, source: Path, subfolder: Path) -> Path:
        stem, extension = split_extension(source)
        name = stem + _MARK + (".dng" if format_of_name(source) is RAW else extension)
        if self.output is None:
            return source.parent / name
        output = Path(self.output)
        names_a_folder = output.is_dir() or self.output.endswith(("/", os.sep)) or not output.suffix
        if self.is_batch or names_a_folder:
            return output / subfolder / name
        if not format_of_name(output) and output.suffix != source.suffix:
            raise InputError(f"{output}: no image format has this extension; try .png")
        return output

    def convertibles(self) -> Iterator[tuple[Path, Convertible]]:
        """The videos and DICOM files in the folders."""
        for folder in filter(Path.is_dir, self.inputs):
            for path in filter(Path.is_file, files_under(folder, recursive=self.recursive)):
                if not is_image(path) and (kind := convertible(path, head_of(path))):
                    yield path, kind

    def reference_for(self, source: Path) -> Path | None:
        if self.reference is None or not self.reference.is_dir():
            return self.reference
        roots = [root for root in self.inputs if root in source.parents] or [source.parent]
        return self.reference / source.relative_to(roots[0])

    def outputs_beside(self, source: Path, output: Path, names: Iterable[str]) -> dict[str, str]:
        """Of the files with these names, from the source's folder: the outputs of those that the
        plan includes, by their names from the output's folder."""
        wanted = {_identity(source.parent / name): name for name in names if name != source.name}
        return {
            wanted[identity]: Path(os.path.relpath(its_output, output.parent)).as_posix()
            for other, its_output in (self if wanted else ())
            if (identity := _identity(other)) in wanted
        }

    def check(self, mask: Path | None) -> int:
        """Refuse any clash or unwritable folder before the work starts. Return the file count."""
        if self.is_batch and self.output and format_of_name(self.output):
            raise InputError(f"{self.output}: several inputs need a folder for -o, not a file")
        if self.saved_stds:
            kind = format_of_name(self.saved_stds)
            if not (kind and kind.holds_floats(is_grey=True)):
                raise InputError(
                    f"{self.saved_stds}: --save-std needs floats; use .tif, .fits or .nii"
                )
        also_read = filter(None, [self.reference, self.stds, mask])
        read = {_identity(path) for path in also_read} | {_identity(source) for source, _ in self}
        written, folders = set(), set()

        def reserve(path: Path) -> None:
            if (identity := _identity(path)) in read:
                raise InputError(f"{path} is an input, and will not be overwritten")
            if identity in written:
                raise InputError(f"{path} would be written twice; give the inputs distinct names")
            if path.is_dir():
                raise InputError(f"{path} is a folder")
            written.add(identity)

        for path in self.extras:
            reserve(path)
            folders.add(path.parent)
        count = 0
        for source, output in self:
            count += 1
            if source.exists():
                reserve(output)
                folders.add(output.parent)
        if not count:
            if other := next(self.convertibles(), None):
                raise InputError(conversion_advice(*other))
            hint = "" if self.recursive else "; --recursive looks in subfolders"
            raise InputError(f"{self.inputs[0]}: no images here{hint}")
        for folder in folders:
            require_writable(folder)
        return count


def is_output(path: Path) -> bool:
    return path.suffix == _MARK or split_extension(path)[0].endswith(_MARK)


def _identity(path: Path) -> int:
    """Equal for two names of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return hash(os.path.normcase(os.path.realpath(path)))
    return hash((status.st_dev, status.st_ino))
