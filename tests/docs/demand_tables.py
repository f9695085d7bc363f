"""The manual's tables of a demand's keys, from their declaration. Run this module to rewrite them."""

import re
from pathlib import Path

from qnet.model.demand import DEMAND_KEYS

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "scenarios.md"


def default(key):
    if key.required or key.otherwise or key.default is None:
        return "required" if key.required else key.otherwise
    return f"`{key.default}`" if isinstance(key.default, str) else f"{key.default:g}"


def rewritten(page):
    rows = "".join(f"| `{name}` | {default(key)} | {key.meaning} |\n" for name, key in DEMAND_KEYS.items())
    shared = ", ".join(f"`{name}`" for name, key in DEMAND_KEYS.items() if key.shared)
    for pattern, text in (
        (r"(?<=\n)\| `id` \|.*\n(\|.*\n)+", rows.replace("|  |", "| |")),
        (r"(?<=\n\| ).*(?= \| A value for every generated demand)", shared),
    ):
        [found] = re.finditer(pattern, page)
        page = page[: found.start()] + text + page[found.end() :]
    return page


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
