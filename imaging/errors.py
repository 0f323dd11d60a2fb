"""Failures that are the input's fault, and how each is put in one line."""


class InputError(ValueError):
    """A file, folder or name cannot be used. The message says which, and why."""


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


def extra(name: str) -> str:
    """How a message names an optional part of the install."""
    return f'the {name} extra: in the Sparsight clone, run `pip install ".[{name}]"`'
