"""Failures that are the input's fault, and how each is put in one line."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, folder or name cannot be used. The message says which, and why.

    Examples
    --------
    >>> from imaging import read_image
    >>> try:
    ...     read_image("absent.png")
    ... except InputError as error:
    ...     print(error)
    absent.png: No such file or directory
    """


class ClusterError(InputError):
    """The cluster has failed, so that no further input could succeed."""


# What a batch survives, and what a command reports without a traceback.
EXPECTED = (InputError, OSError, MemoryError)


def explain(error: BaseException, subject: object = None) -> str:
    """One line that names the cause, and `subject` unless the error has one of its own."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        subject, cause = error.filename or subject, error.strerror or str(error)
    else:
        cause = "not enough memory" if isinstance(error, MemoryError) else str(error)
    return f"{subject}: {cause}" if subject else cause


def is_full_disk(error: BaseException | None) -> bool:
    """Whether that is the error, or its cause."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return True
    return error is not None and is_full_disk(error.__cause__)


@contextmanager
def encoding(name: str, kind: str) -> Iterator[None]:
    """Put an encoder's refusal in one line. They raise errors of every kind."""
    try:
        yield
    except EXPECTED:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{name}: it cannot be written as {kind}: {cause}") from error


def extra(name: str) -> str:
    """How a message names an optional part of the install."""
    return f'the {name} extra: in the Sparsight clone, run `pip install ".[{name}]"`'
