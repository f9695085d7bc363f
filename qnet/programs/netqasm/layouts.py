"""The folders of Quantum Network Explorer (QNE), and the results file that NetQASM's users expect.

an application:  src/app_ROLE.py, and config/application.json with the inputs' defaults
an experiment:   input/app_ROLE.py, and experiment.json with the inputs, the network and each role's node
"""

import json
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from qnet.atomic import replacing
from qnet.errors import InputError
from qnet.files.topologies.formats.entry import Entry
from qnet.text import did_you_mean

EXPERIMENT = "experiment.json"


@dataclass(frozen=True)
class QneSettings:
    """What QNE's files say about a run. A folder that has none gets these defaults."""

    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)  # by role
    nodes: dict[str, str] = field(default_factory=dict)
    rounds: int = 1


def read_json(path: Path) -> Entry:
    try:
        return Entry(json.loads(path.read_bytes()), path)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: it cannot be read: {getattr(error, 'strerror', None) or error}") from None


def program_folder(folder: Path, pattern: str) -> Path:
    """Where the files that match the pattern are: the folder itself, or the one that QNE has them in."""
    return next((inner for inner in (folder, folder / "src", folder / "input") if any(inner.glob(pattern))), folder)


def config_file(folder: Path, name: str) -> Path | None:
    """The folder may be the application's own, or its src/."""
    roots = [folder, folder.resolve().parent] if folder.resolve().name == "src" else [folder]
    return next((path for root in roots if (path := root / "config" / name).is_file()), None)


def qne_settings(folder: Path, roles: Collection[str]) -> QneSettings:
    if (folder / EXPERIMENT).is_file():
        experiment = read_json(folder / EXPERIMENT)
        asset, rounds = experiment.require("asset"), experiment.get("meta", {}).get("number_of_rounds", 1)
        if type(rounds.value) is not int or rounds.value < 1:
            raise rounds.error(f"it must be a whole number, 1 or more, not {rounds.value!r}")
        placed = asset.require("network").get("roles", {})
        nodes = {_role(name, placed, roles): placed.get(name).name() for name in placed.table()}
        return QneSettings(_inputs(asset.get("application", []), "value", roles), nodes, rounds.value)
    if path := config_file(folder, "application.json"):
        return QneSettings(_inputs(read_json(path), "default_value", roles))
    return QneSettings()


def _inputs(groups: Entry, key: str, roles: Collection[str]) -> dict[str, dict[str, Any]]:
    """QNE passes a value as it is written, and does not apply its `scale_value`."""
    inputs: dict[str, dict[str, Any]] = {}
    for group in groups.items():
        values = {each.require("name").name(): each.require(key).value for each in group.require("values").items()}
        for role in group.require("roles").items():
            inputs.setdefault(_role(role.name(), role, roles), {}).update(values)
    return inputs


def _role(name: str, place: Entry, roles: Collection[str]) -> str:
    """QNE's roles may have capitals, which their files do not."""
    for role in roles:
        if role.casefold() == name.casefold():
            return role
    raise place.error(f"there is no program app_{name.lower()}.py{did_you_mean(name, roles)}")


def write_results(path: Path, results: list[dict[str, Any]]) -> None:
    rounds = [{f"app_{role}": value for role, value in result.items()} for result in results]
    with replacing(path) as partial:
        partial.write_text(yaml.safe_dump(rounds, allow_unicode=True), encoding="utf-8")
