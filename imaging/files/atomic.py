"""Files that appear whole or not at all.

Each is written under a temporary name, and locked meanwhile. The system frees the lock of a process
that dies, so a temporary file that is not locked was left by a kill, and the next run removes it.
"""

import functools
import os
import secrets
import stat
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from imaging.errors import InputError

# A wait for another process is mentioned once it has lasted this long.
PATIENCE_SECONDS = 2.0
_TEMPORARY = ".sparsight-*.tmp"


@contextmanager
def replacing(
    path: str | os.PathLike[str],
    *,
    private: bool = False,
    made_from: Iterable[str | Path] = (),
    keep_owner: bool = False,
) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only if the block ends well.

    From its first byte, a `private` file is readable by its owner alone, and any file by no more
    people than those that it is `made_from`. With `keep_owner`, another user's file is replaced
    only if it can stay theirs.
    """
    target = Path(os.path.realpath(path))
    _sweep_once(target.parent)
    allowed = 0o700 if private else _allowed_by(made_from, target.parent)
    try:
        with _temporary_in(target.parent, 0o666 & allowed) as (temporary, file):
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not private and target.is_file():
                if keep_owner and sys.platform != "win32":
                    os.chown(temporary, target.stat().st_uid, target.stat().st_gid)
                temporary.chmod(target.stat().st_mode & allowed)
            temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error


def write_bytes(
    path: str | os.PathLike[str],
    content: bytes,
    made_from: Iterable[str | Path] = (),
    *,
    private: bool = False,
) -> None:
    with replacing(path, private=private, made_from=made_from) as file:
        file.write(content)


def _allowed_by(sources: Iterable[str | Path], folder: Path) -> int:
    """The permissions that a new file in this folder may have. Its group may be another one."""
    allowed = 0o777
    if sys.platform == "win32":
        return allowed
    for source in filter(Path.is_file, map(Path, sources)):
        status, home = source.stat(), folder.stat()
        new_group = home.st_gid if home.st_mode & stat.S_ISGID else os.getegid()
        if not status.st_mode & stat.S_IROTH:
            is_shared = status.st_mode & stat.S_IRGRP and status.st_gid == new_group
            allowed &= 0o770 if is_shared else 0o700
    return allowed


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Let one process at a time change a file. The system frees the lock of one that dies."""
    from filelock import FileLock, Timeout

    real = path.resolve()
    lock = FileLock(real.with_name(f".{real.name}.lock"))
    try:
        lock.acquire(PATIENCE_SECONDS)
    except Timeout:
        warn_of_waiting(path)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def warn_of_waiting(path: Path) -> None:
    warnings.warn(f"waiting for another process that is using {path}; Ctrl-C stops", stacklevel=2)


def require_writable(folder: Path) -> None:
    """Make `folder` if need be, and prove by trying that a file can be made in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        sweep(folder)
        with _temporary_in(folder, 0o600) as (_, file):
            file.close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"{folder}: cannot write in this folder: {cause}") from None


@contextmanager
def _temporary_in(folder: Path, mode: int) -> Iterator[tuple[Path, BinaryIO]]:
    """A new file, which is safe from `sweep` until the block ends, and is then removed."""
    path = folder / _TEMPORARY.replace("*", secrets.token_hex(6))
    flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        with os.fdopen(os.open(path, flags, mode), "w+b") as file, _held(file, wait=True):
            if path.exists():
                yield path, file
                return
        with _temporary_in(folder, mode) as another:  # it was swept before it could be locked
            yield another
    finally:
        with suppress(OSError):
            path.unlink()


def sweep(folder: Path) -> None:
    """Remove the temporary files that killed processes left."""
    with suppress(OSError):
        for path in filter(Path.is_file, folder.glob(_TEMPORARY)):
            with suppress(OSError), path.open("rb") as file, _held(file, wait=False) as is_ours:
                file.close()
                if is_ours:
                    path.unlink()


_sweep_once = functools.lru_cache(sweep)


@contextmanager
def _held(file: BinaryIO, wait: bool) -> Iterator[bool]:
    """Lock a file until the block ends, even if it is closed before. Yield whether that worked."""
    if sys.platform == "win32":  # where an open file cannot be removed anyway
        yield True
        return
    import fcntl

    with os.fdopen(os.dup(file.fileno()), "rb") as twin:
        is_locked = False
        with suppress(OSError):  # another process has it, or the file system has no locks
            fcntl.flock(twin, fcntl.LOCK_EX if wait else fcntl.LOCK_SH | fcntl.LOCK_NB)
            is_locked = True
        yield is_locked
