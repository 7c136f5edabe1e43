"""The two kinds of failure that a user sees as a message rather than a traceback."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """A file, key or option is wrong. The message names it and the cause. Exit status 2."""


class RunError(Exception):
    """A run failed on good input. Exit status 1."""


class UserCodeError(RunError):
    """A plug-in or a participant raised an exception. The message has its traceback."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known word, or else all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.6)
    nearest = nearest or [choice for choice in choices if word and choice.startswith(word)][:1]
    if nearest:
        return f"did you mean '{nearest[0]}'?"
    return f"choose from {', '.join(choices)}" if choices else "there are none"
