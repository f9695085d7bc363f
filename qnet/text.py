"""Text for people: names that users chose stay text wherever they are shown, and numbers are written out."""

import re
from collections.abc import Iterable
from decimal import Decimal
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


def key_path(text: str) -> list[str]:
    """The steps of a path such as `demands.*.rate`, `demands[0].rate` or `nodes."St. Louis".role`."""
    return [quoted or bare.strip() for quoted, bare in re.findall(r'"([^"]*)"|([^.\[\]]+)', text)]


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A clause that names the nearest choice, or nothing when none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold(), by_folded, 1, cutoff=0.5)
    return f"; did you mean {by_folded[near[0]]!r}?" if near else ""


def encodable(text: str) -> str:
    """For a message: the bytes of a path that are not UTF-8 are spelt out."""
    return text.encode(errors="backslashreplace").decode()


def pack_path(path: str) -> str:
    """For a frame, which only holds UTF-8. Other bytes follow a NUL, which no path has."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"\0{chr(ord(byte[0]) - 0xDC00)}", path)


def unpack_path(packed: str) -> str:
    return re.sub("\0([\x80-\xff])", lambda byte: chr(ord(byte[1]) + 0xDC00), packed)


def plain_number(value: float, digits: int = 3) -> str:
    """So many significant digits, with no exponent unless the number is huge or tiny. It can be typed back in."""
    text = f"{value:.{digits}g}"
    return f"{Decimal(text):f}" if 1e-9 <= abs(value) < 1e13 else text
