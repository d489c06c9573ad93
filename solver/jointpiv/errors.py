"""The errors that jointpiv raises on purpose. Their messages are written for users."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class JointPivError(Exception):
    """Base of every error that is the input's fault, or the user's wish, and not a bug."""


class InputError(JointPivError, ValueError):
    """A file, array or setting cannot be used. The message names it, the cause and the remedy."""


class NoImagesError(InputError):
    """A pattern matches no file. A run that follows a recording waits for one."""


class ReconstructionError(JointPivError):
    """The input is well formed, but its images do not support particles or a flow."""


class Cancelled(JointPivError):
    """The progress callback asked to stop."""


@contextmanager
def error_context(source: object) -> Iterator[None]:
    """Start the message of any error raised inside with the file or camera that it is about."""
    try:
        yield
    except (InputError, ReconstructionError) as error:
        if not source or str(error).startswith(f"{source}"):
            raise
        raise type(error)(f"{source}: {error}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the likeliest intended word, or else all of them."""
    choices = sorted(known)
    close = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.55)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(choices)}."
