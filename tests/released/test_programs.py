"""A program written against a release keeps working. Each folder here records one release, and is never rewritten."""

import json
import re
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import qnet
from tests.released import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
# What each released example must still print. Their own tests, in tests/examples, check the figures.
PRINTS = {
    "coin_under_fault.py": r"(?s): [1-9]\d+ of .*: 0 of",
    "kept_pair.py": r"(?s)\d+ of 100.*EXPIRE: ",
    "key_distribution.py": r"(?s)(\d{3} sifted, error rate [\d.]+%).*\1",
    "own_device.py": r"conforms.\nno fault .*secret bits/s\nunlock",
    "own_planner.py": r"keys: slot 0 of every 50.*\n.*of every 100.*\ngreedy: refused",
    "provisioning.py": r"(?s)rate +0\.\d+.*rate +2\.\d+",
}


def breaks(released, today, path=""):
    """Where today's surface would fail a program that was written against the released one."""
    if path.endswith("/positional"):
        kept = today[: len(released)] == released
    elif path.endswith("/required"):
        kept = all(today.count(name) <= released.count(name) for name in today)
    elif isinstance(released, dict):
        missing = [f"{path}/{key} is gone" for key in released if key not in today]
        shared = [key for key in released if key in today]
        return missing + [found for key in shared for found in breaks(released[key], today[key], f"{path}/{key}")]
    else:
        kept = today == released
    return [] if kept else [f"{path} was {released}, and is {today}"]


@cache
def today(part):
    return getattr(surface, part)()


@pytest.mark.parametrize("part", ["commands", "names", "keys"])
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_all_that_was_released_is_still_there(release, part):
    assert breaks(json.loads((release / "surface.json").read_text())[part], today(part)) == []


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, False),
        (lambda a=0, b=1: 0, False),
        (lambda a, b: 0, True),
        (lambda a, c=2, b=1: 0, True),
        (lambda a, *, b=1: 0, True),
        (lambda a, b=1, *, c: 0, True),
        (lambda a: 0, True),
    ],
)
def test_a_signature_may_only_grow(changed, broken):
    assert bool(breaks(surface.parameters(lambda a, b=1: 0), surface.parameters(changed))) == broken


def released(pattern):
    return [path for release in RELEASES for path in sorted(release.glob(f"examples/{pattern}"))]


@pytest.mark.parametrize("example", [p for p in released("*.py") if p.name != "key_rate.py"], ids=lambda p: p.name)
def test_a_released_example_runs_unchanged(example, tmp_path):
    done = subprocess.run([sys.executable, example], capture_output=True, text=True, timeout=150, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(PRINTS[example.name], done.stdout)


@pytest.mark.parametrize("example", released("key_rate.py"), ids=lambda p: p.name)
def test_the_released_key_rate_study_runs_unchanged(example):
    """The whole study takes most of a minute, so this runs one of its points."""
    assert runpy.run_path(str(example))["key_rate"](100, "ARB", pairs=300) > 0


@pytest.mark.parametrize("app", released("*/"), ids=lambda p: p.name)
def test_a_released_app_runs_unchanged(app):
    summary = qnet.run_app(app)
    assert summary["error"] is None
    assert sum(demand["delivered"] for demand in summary["demands"]) > 0
