"""`processes/` and `topologies/` only become part of the package when it is installed."""

from importlib.util import find_spec
from pathlib import Path

from .errors import RunError


def check_installation() -> None:
    if find_spec("qnet.processes") is None:
        raise RunError(
            f"Python found the checkout's own {Path(__file__).parent}, which is only complete when it is installed "
            "as editable. Run `pip install -e .` there, or work from another folder."
        )
