"""How qnet is installed: its version, its examples, and the command that adds an optional library."""

import shlex
import sys
from importlib.util import find_spec
from pathlib import Path

from qnet.errors import RunError

from .commit import DISTRIBUTION, version

__all__ = ["check_installation", "examples_folder", "install_command", "version"]

_PACKAGE = Path(__file__).parents[1]


def check_installation() -> None:
    """`processes/` and `topologies/` only become part of the package when it is installed."""
    if find_spec("qnet.processes") is None:
        raise RunError(
            f"Python found the checkout's own {_PACKAGE}, which is only complete when it is installed "
            "as editable. Run `pip install -e .` there, or work from another folder."
        )


def examples_folder() -> Path:
    """A wheel has the examples inside the package, and a checkout has them beside it."""
    return _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "examples"


def install_command(extra: str) -> str:
    """The command that adds one of pyproject.toml's extras to this very Python, from any folder.

    It names the libraries themselves, because qnet is on no package index.
    """
    from importlib.metadata import requires

    declared = (line.partition(";") for line in requires(DISTRIBUTION) or ())
    libraries = [library.strip() for library, _, marker in declared if f'extra == "{extra}"' in marker]
    if find_spec("pip") is None:  # as in the environments that uv makes
        return shlex.join(["uv", "pip", "install", "--python", sys.executable, *libraries])
    return shlex.join([sys.executable, "-m", "pip", "install", *libraries])
