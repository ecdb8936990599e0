"""The errors that torchrel raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A problem, option or file is wrong. The message names the cause and the mend."""


class ModelError(RuntimeError):
    """The user's model raised, or returned something that cannot be read."""


class Collapse(Exception):
    """Raised by a model at a point where the structure fails, whatever ``on_error`` says."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Begin the message of an ``InputError`` with the place where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None
