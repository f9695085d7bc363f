"""A graph as another tool wrote it: nodes and edges with free-form attributes."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from difflib import get_close_matches
from typing import Any, NamedTuple

from qnet.files.parsing.locations import Located, Location, shown, some
from qnet.files.parsing.tables import attempt, is_blank
from qnet.files.parsing.values import Invalid, fold
from qnet.model import PROFILES, LinkHardware, NodeHardware

# A node's attributes with its `id`, or an edge's with `source` and `target`.
Element = tuple[Mapping[Any, Any], Location]

# The words of qnet's values, by key. Other tools use these keys too, with other values.
_OWN_WORDS = {
    "role": ("end", "endnode", "repeater"),
    "hardware": (*PROFILES, "base", *(field.name for kind in (NodeHardware, LinkHardware) for field in fields(kind))),
    "calibration": ("none", "period", "duration"),
    "stations": ("analysers", "analyzers"),
    "capabilities": ("auto", "fidelity", "rate"),
}


class ForeignGraph(NamedTuple):
    """What the reader of any other tool's format returns."""

    nodes: Sequence[Element]
    edges: Sequence[Element]
    attributes: Mapping[Any, Any] = {}  # of the graph as a whole
    headings: Sequence[str] = ()  # of a table's columns


class Attributes:
    """Hands out one element's attributes, so that what is left is what was ignored."""

    def __init__(self, raw: Mapping[Any, Any], location: Location) -> None:
        self.location = location
        self.left = {fold(str(key)): (str(key), value) for key, value in raw.items() if not _is_missing(key, value)}

    def take(self, *keys: str) -> Located | None:
        for key in keys:
            if key in self.left:
                written, value = self.left.pop(key)
                return Located(value, self.location.at(written))
        return None

    def read(self, reader: Any, *keys: str) -> Any:
        found = self.take(*keys)
        return found and attempt(reader, found, self.location)

    def own(self, *keys: str) -> dict[str, Any]:
        """qnet's own keys. Formats that have no nesting carry their values as JSON."""
        table = {}
        for key in keys:
            if key in self.left and key in _OWN_WORDS and _is_foreign(self.left[key][1], _OWN_WORDS[key]):
                continue
            if found := self.take(fold(key)):
                table[key] = Located(attempt(nested, found, self.location), found.location)
        return table


def without_groups(graph: ForeignGraph, location: Location) -> ForeignGraph:
    """A drawing's box around some nodes is stored as a node with `isGroup`."""
    groups = {node.get("id"): node.get("label", node.get("id")) for node, _ in graph.nodes if _is_group(node)}
    for edge, at in graph.edges if groups else ():
        for end in (str(edge.get("source")), str(edge.get("target"))):
            if end in groups:
                at.problem(f"this link ends at the group {shown(groups[end])}; draw it to one of the nodes inside")
    if groups:
        location.note(f"left out the boxes of groups, but not the nodes in them: {some(map(shown, groups.values()))}")
    nodes = [(node, at) for node, at in graph.nodes if not _is_group(node)]
    edges = [
        (edge, at) for edge, at in graph.edges if not {str(edge.get("source")), str(edge.get("target"))} & {*groups}
    ]
    return graph._replace(nodes=nodes, edges=edges)


def _is_group(node: Mapping[Any, Any]) -> bool:
    return node.get("isGroup") == "1" and isinstance(node.get("id"), str)


def nested(value: Any, location: Location) -> Any:
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{", "(")):
        return value
    try:
        return json.loads(value.replace("(", "[").replace(")", "]"))
    except (ValueError, RecursionError):
        raise Invalid(f"{shown(value)} is not valid JSON") from None


def _is_missing(key: Any, value: Any) -> bool:
    """igraph, pandas and R write NaN or NA for a value that is not there. A node may be called that, though."""
    is_name = key in ("id", "name", "label", "source", "target")
    return is_blank(value) or (not is_name and isinstance(value, str | float) and str(value) in ("nan", "NaN", "NA"))


def _is_foreign(value: Any, own_words: Iterable[str]) -> bool:
    """Whether it has none of qnet's words. A near miss counts as qnet's, so that a slip of the pen is reported."""
    if isinstance(value, list | tuple):
        return all(isinstance(item, str) and item[:1].isalpha() for item in value)
    text = " ".join(map(str, value)) if isinstance(value, Mapping) else str(value)
    if re.match(r"\s*[\[(]+\s*[\d.{]", text):
        return False
    found = re.findall(r"[\w-]+", text[:1000]) if isinstance(value, Mapping) or "{" in text else [text[:100]]
    return not any(get_close_matches(fold(word), [fold(own) for own in own_words], cutoff=0.8) for word in found)
