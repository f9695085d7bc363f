"""Builds the manual as a site in build/site, with Zensical.

The pages are first copied to build/manual, where they gain what only the site has: the README as the home page, the
two generated references, and the files that pages link to.
"""

import importlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path

from qnet import cli

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
STAGE, SITE = ROOT / "build" / "manual", ROOT / "build" / "site"
NOT_SEARCHED = "---\nsearch:\n  exclude: true\n---\n\n"
LINK = re.compile(r"\]\(([^)\s:#]+)(#[^)\s]*)?\)")
LANGUAGES = {".ipynb": "json", ".mjs": "js"}
PACKAGES = ("qnet", "qnet.sweep", "qnet.testing", "qnet.files", "qnet.planning", "qnet.model", "qnet.chaos")
# Classes whose objects users are handed, and never import.
RETURNED = {
    "qnet": ("qnet.api.network.Network", "qnet.api.tap.Tap", "qnet.trace.records.Record"),
    "qnet.testing": ("qnet.pytest_plugin.Runner",),
}


def main():
    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.rmtree(SITE, ignore_errors=True)
    shutil.copytree(DOCS, STAGE / "docs", ignore=shutil.ignore_patterns("site"))
    pages = {ROOT / "README.md": "index.md"} | {path: path.relative_to(DOCS).as_posix() for path in DOCS.rglob("*.md")}
    config = shutil.copy(DOCS / "site" / "mkdocs.yml", STAGE)
    listed = re.findall(r"\S+\.md$", Path(config).read_text(encoding="utf-8"), re.MULTILINE)
    if odd := sorted(set(listed) ^ set(pages.values())):
        sys.exit(f"docs/site/mkdocs.yml must list every page and no other; see {', '.join(odd)}")
    for path, address in pages.items():
        _write(address, _page(path, address))
    if status := subprocess.run([sys.executable, "-m", "zensical", "build", "--strict", "-f", config]).returncode:
        sys.exit(status)
    (STAGE / "site").rename(SITE)
    _fold_members(SITE / "search.json")


def _fold_members(path):
    """The search puts titles first, so an attribute such as `Link.delay` would come before the guide to delays.

    Each member of a class therefore becomes part of its class's text, where it is still found.
    """
    index, items = json.loads(path.read_bytes()), []
    for item in index["items"]:
        if item["location"].startswith("reference/api/") and item["level"] > 3:
            items[-1]["text"] += f" <p>{item['title']}</p> {item['text']}"
        else:
            items.append(item)
    path.write_text(json.dumps(index | {"items": items}), encoding="utf-8")


def _write(address, text):
    (path := STAGE / "docs" / address).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def _page(path, address):
    """A file outside docs/ that the page links to gets a page of its own."""

    def relink(link):
        target = (path.parent / link[1]).resolve()
        if _is_source(target):
            _write(_address(target), NOT_SEARCHED + _listing(target))
        return f"]({os.path.relpath(_address(target), Path(address).parent)}{link[2] or ''})"

    markdown = LINK.sub(relink, path.read_text(encoding="utf-8"))
    for mark, generate in (("<!-- commands -->", _commands), ("<!-- api -->", _api)):
        if mark in markdown:
            markdown = markdown.replace(mark, generate())
    return markdown


def _is_source(target):
    return target.exists() and target != ROOT / "README.md" and not target.is_relative_to(DOCS)


def _address(target):
    """Where a file of the repository is on the site. One that does not exist leads nowhere, which fails the build."""
    if target == ROOT / "README.md":
        return "index.md"
    return f"source/{target.relative_to(ROOT)}.md" if _is_source(target) else os.path.relpath(target, DOCS)


def _listing(target):
    paths = (
        [target] if target.is_file() else sorted(p for p in target.rglob("*") if p.suffix in (".py", ".mjs", ".toml"))
    )
    parts = [f"# {target.relative_to(ROOT)}"]
    for path in paths:
        parts += [f"## {path.relative_to(target)}"] * (path != target)
        parts.append(f"````{LANGUAGES.get(path.suffix, path.suffix[1:])}\n{path.read_text(encoding='utf-8')}\n````")
    return "\n\n".join(parts)


def _commands():
    parts = []
    for name in cli.COMMANDS:
        with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
            cli.main([name, "--help"])
        parts.append(f"## qnet {name}\n\n```text\n{text.getvalue()}```")
    return "\n\n".join(parts)


def _api():
    parts, seen = [], []
    for package in PACKAGES:
        module = importlib.import_module(package)
        parts.append(f"## {package}")
        for name in module.__all__:
            value = getattr(module, name)
            real_name = getattr(value, "__name__", name)
            if (real_name != name and real_name in module.__all__) or any(value is other for other in seen):
                continue  # a second name for one thing
            seen.append(value)
            # A function that has the name of its module would be taken for that module.
            inner = f".{name}" if getattr(value, "__module__", "") == f"{package}.{name}" else ""
            parts.append(f"::: {package}.{name}{inner}\n    options:\n      heading: {package}.{name}")
        parts += [f"::: {path}" for path in RETURNED.get(package, ())]
    return "\n\n".join(parts)


if __name__ == "__main__":
    main()
