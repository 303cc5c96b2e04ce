"""The two ways in which a command fails without it being a bug."""

from collections.abc import Iterable
from difflib import get_close_matches

CONTRADICTION = "the site's hard rules contradict each other"


class InputError(ValueError):
    """Something a user gave is wrong. The message names the place and the cause. Exit status 2."""


class NoResultError(RuntimeError):
    """The input was fine, but no usable result came of it. Exit status 1."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """A "did you mean" to append to a message, or else the list of choices."""
    known = {choice.casefold(): choice for choice in choices}
    if close := get_close_matches(str(word).casefold(), known, n=1):
        return f"; did you mean '{known[close[0]]}'?"
    return f"; choose from {', '.join(known.values())}" if known else ""
