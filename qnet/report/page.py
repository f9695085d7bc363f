"""The page: its template, styles, scripts and data in one file.

Users' names reach the page only as JSON, and the scripts only ever make text of them. The page's security policy lets
no other script run, and a report fetch nothing.
"""

import base64
import hashlib
import html
from collections.abc import Sequence
from importlib.resources import files
from importlib.resources.abc import Traversable
from string import Template
from typing import Any

import msgspec

from qnet.text import printable

_VIEWS = ("common", "overview", "network", "promises", "deliveries", "schedule", "sequence", "programs")


def page(content: dict[str, Any], package: str = "qnet.report", scripts: Sequence[str] = ("main",)) -> str:
    """The report's views, with the `page.html`, the `page.css` and the scripts of a package around them."""
    views, own = files("qnet.report"), files(package)
    sources = [*(views / f"{name}.js" for name in _VIEWS), *(own / f"{name}.js" for name in scripts)]
    script = '"use strict";\n' + _joined(*sources)
    return Template(_joined(own / "page.html")).substitute(
        title=html.escape(printable(content["name"])),
        style=_joined(*(files(name) / "page.css" for name in dict.fromkeys(("qnet.report", package)))),
        views=_joined(views / "views.html"),
        data=msgspec.json.encode(content).decode().replace("<", "\\u003c"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _joined(*sources: Traversable) -> str:
    return "\n".join(source.read_text(encoding="utf-8") for source in sources)
