from collections.abc import Iterable
from itertools import islice


class AdvisorError(Exception):
    """The input cannot give an answer. The message is a sentence that names the cause and the cure."""


class MisuseError(AdvisorError):
    """The options themselves are wrong."""


def quoted(text: str) -> str:
    """A user's text, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(texts: Iterable[str], most: int = 12) -> str:
    shown = list(islice(texts, most + 1))
    return ", ".join(map(quoted, shown[:most])) + ", ..." * (len(shown) > most)
