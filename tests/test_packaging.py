import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_package():
    """They are listed by hand, because processes/ and topologies/ are installed inside qnet."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    inside = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "qnet").rglob("__init__.py")}
    assert set(listed) == inside | {"qnet.processes", "qnet.topologies"}
