"""qnet's version, which names the commit that it was made from, as in 0.1.20260105+g1a2b3c4d5e.

Setuptools loads this file on its own to name a build, so it imports nothing from qnet. A checkout asks git each time
it starts, because the metadata of an editable installation stays as it was on the day of installing. A checkout and a
wheel of one commit thus have the same version.
"""

import hashlib
import os
import subprocess
import time
from functools import cache
from pathlib import Path

DISTRIBUTION = "qnet-tdma"
_SERIES = "0.1"
_SOURCE_FOLDERS = ("qnet", "processes", "topologies")
_ARCHIVED = "$Format:%ct %H$"  # `git archive` fills this in, as .gitattributes tells it to


@cache
def version() -> str:
    return version_of(Path(__file__).resolve().parents[2])


def version_of(root: Path) -> str:
    """`root` holds the package: it is a checkout, an unpacked archive, or the folder of installed packages."""
    if (root / "pyproject.toml").exists() and (found := _from_git(root) or _from_archive(root)):
        return found
    from importlib import metadata  # slow to import

    try:
        return metadata.version(DISTRIBUTION)
    except metadata.PackageNotFoundError:
        return f"{_SERIES}+unknown"


def _from_git(root: Path) -> str | None:
    """Changes that are not committed add a part of their own, so two different working copies differ too."""

    def git(*words: str) -> bytes:
        # Inside a git hook, GIT_DIR would point to another repository.
        environment = {name: value for name, value in os.environ.items() if name not in ("GIT_DIR", "GIT_INDEX_FILE")}
        return subprocess.run(["git", "-C", root, *words], capture_output=True, check=True, env=environment).stdout

    if not (root / ".git").exists():
        return None
    try:
        commit = git("log", "-1", "--no-show-signature", "--format=%ct %H").decode()
        changes = git("diff-index", "--patch", "--full-index", "HEAD", "--", *_SOURCE_FOLDERS)
    except (OSError, subprocess.CalledProcessError):
        return None
    return _named(commit) + (f".changed{hashlib.sha256(changes).hexdigest()[:6]}" if changes else "")


def _from_archive(root: Path) -> str | None:
    if (root / "PKG-INFO").exists():  # a source distribution
        return (root / "PKG-INFO").read_text(encoding="utf-8").partition("\nVersion: ")[2].partition("\n")[0]
    return None if _ARCHIVED.startswith("$") else _named(_ARCHIVED)


def _named(commit: str) -> str:
    seconds, digest = commit.split()
    return f"{_SERIES}.{time.strftime('%Y%m%d', time.gmtime(int(seconds)))}+g{digest[:10]}"
