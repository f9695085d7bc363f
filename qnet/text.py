"""Names that users chose stay text, wherever they are shown."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


def printable(text: str) -> str:
    """For a terminal: control characters are spelt out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def spreadsheet_text(text: str) -> str:
    """For a CSV cell: what a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def file_name(text: str) -> str:
    """For one part of a path: anything but letters, digits, `_` and `-` is percent-encoded."""
    return re.sub(r"[^\w-]", lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), text)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A clause that names the nearest choice, or nothing when none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold(), by_folded, 1, cutoff=0.5)
    return f"; did you mean {by_folded[near[0]]!r}?" if near else ""
