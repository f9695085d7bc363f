"""Options that replace a file's values before it is read, so that both get the same checks."""

import os
import re
from collections.abc import Mapping
from typing import Any

from qnet.text import key_path

from ..parsing.locations import Located, Location, Problems, unwrap
from ..parsing.tables import folded
from ..parsing.values import Invalid, fold, suggestion
from .demand_csv import read_demand_csv


def apply_overrides(
    document: Mapping[str, Any], location: Location, overrides: Mapping[str, Any], problems: Problems
) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """The changed document, and the changes to single nodes and links, which go on top of the file's own.

    The caller's tables are left as they were. `hardware` is applied before `hardware.gate_error`, and `*` before a
    single item, whatever their order.
    """
    changes: Mapping[str, Any] = {}
    paths = {key: key_path(str(key)) or ["?"] for key in overrides}
    whole = _changes_by_name(document, overrides)
    for key in sorted(overrides, key=lambda key: (len(paths[key]), "*" not in paths[key])):
        path, value = paths[key], Located(overrides[key], problems.location(f"option {key}"))
        try:
            if fold(path[0]) in ("nodes", "links") and (len(path) > 1 or key in whole):
                changes = _with(changes, location, [fold(path[0]), *path[1:]], value, ())
                continue
            if [fold(part) for part in path] == ["topology"] and "topology" not in folded(document):
                own = ("nodes", "links", "nodedefaults", "linkdefaults")
                document = {key: value for key, value in document.items() if fold(str(key)) not in own}
            document = _with(document, location, path, value, ())
        except Invalid as error:
            value.location.problem(str(error))
    return document, changes


def _changes_by_name(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> list[str]:
    """The keys that change a listed network as they would a named one, as in `links={"*": {"length_km": 3}}`.

    If `nodes` or `links` is given as a list, they replace the network instead.
    """
    given = {key: value for key, value in overrides.items() if fold(str(key)) in ("nodes", "links")}
    by_name = all(isinstance(value, Mapping) and not {"name", "a"} & folded(value).keys() for value in given.values())
    return list(given) if by_name and "nodes" in folded(document) and "topology" not in folded(document) else []


def _with(old: Any, location: Location, path: list[str], value: Located, above: tuple[str, ...]) -> Any:
    """A copy of `old` with `value` at `path`."""
    if not path:
        return value
    if isinstance(old, Located):
        return Located(_with(old.value, old.location, path, value, above), old.location)
    step, rest, parent = path[0], path[1:], fold(above[-1]) if above else ""
    if (parent, len(above)) == ("demands", 1) and old and isinstance(old, str | os.PathLike):
        old = read_demand_csv(os.fspath(old), location)
    if parent in ("demands", "faults", "maintenance") and len(above) == 1 and not isinstance(old, list | tuple):
        old = [old] if old else []
    if isinstance(old, list | tuple):
        chosen = _indices(old, location, step, above)
        return [
            _with(item, location.at(index), rest, value, (*above, step)) if index in chosen else item
            for index, item in enumerate(old)
        ]
    if old is None:
        return Located(_with({}, value.location, path, value, above), value.location)
    if parent == "hardware" and isinstance(old, str):
        old = {"base": Located(old, location)}
    if not isinstance(old, Mapping):
        hint = "; change it with keys such as nodes.R1.storage_qubits or links.*.length_km" * (parent == "topology")
        raise Invalid(f"{'.'.join(above)} is not a table here{hint}")
    # Keys match in any case, but the names of nodes and links do not.
    key = step if parent in ("nodes", "links") else next((key for key in old if fold(str(key)) == fold(step)), step)
    return {**old, key: _with(old.get(key), location.at(key), rest, value, (*above, step))}


def _indices(entries: list[Any] | tuple[Any, ...], location: Location, step: str, above: tuple[str, ...]) -> range:
    """An item is picked by `*`, by its position, or by its id or name."""
    what = ".".join(above)
    if not entries:
        hint = "; generated demands take keys such as generate.fidelity" * (fold(what) == "demands")
        raise Invalid(f"the scenario lists no {what}{hint}")
    if step == "*":
        return range(len(entries))
    if re.fullmatch("[0-9]{1,9}", step) and int(step) < len(entries):
        return range(int(step), int(step) + 1)
    names = []
    for index, entry in enumerate(entries):
        table = unwrap(entry, location)[0]
        keys = folded(table) if isinstance(table, Mapping) else {}
        default = f"d{index}" if fold(what) == "demands" else index
        names.append(str(unwrap(keys.get("id", keys.get("name", default)), location)[0]))
    if step not in names:
        near = f"; they count from 0 to {len(names) - 1}" if step.isdigit() else suggestion(step, names, what)
        raise Invalid(f"{what} has no item {step!r}{near}")
    return range(names.index(step), names.index(step) + 1)
