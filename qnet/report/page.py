"""The page: its template, styles, scripts and data in one file.

Users' names reach the page only as JSON, and the scripts only ever make text of them. The page's security policy lets
no other script run, and nothing be fetched.
"""

import base64
import hashlib
import html
from importlib.resources import files
from string import Template
from typing import Any

import msgspec

from qnet.text import printable

_SCRIPTS = ("common", "overview", "network", "promises", "deliveries", "schedule", "sequence", "main")


def page(content: dict[str, Any]) -> str:
    script = '"use strict";\n' + "\n".join(_source(f"{name}.js") for name in _SCRIPTS)
    return Template(_source("page.html")).substitute(
        title=html.escape(printable(content["name"])),
        style=_source("page.css"),
        data=msgspec.json.encode(content).decode().replace("<", "\\u003c"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _source(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
