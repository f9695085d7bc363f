"""Whatever names a scenario or topology, opened as a table in qnet's own form."""

import os
from collections.abc import Mapping
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, NamedTuple

from qnet.installation import check_installation
from qnet.model import Scenario, Topology
from qnet.text import did_you_mean

from ..dump import dump_scenario, dump_topology
from ..parsing.decoding import read_text
from ..parsing.documents import parse_document
from ..parsing.locations import Location, Origin, shown
from ..parsing.values import Invalid
from .formats.columns import Columns
from .formats.detection import SYNTAXES, detect_syntax, unfenced
from .formats.edge_list import read_edge_list
from .formats.gml import read_gml
from .formats.graph import convert_graph
from .formats.graphml import read_xml
from .formats.netqasm import read_netqasm
from .formats.node_link import is_node_link, read_networkx, read_node_link
from .formats.sequence import is_sequence, read_sequence
from .formats.squidasm import read_squidasm
from .generators import EXAMPLES, generate_topology

_NO_COLUMNS = Columns()


class Source(NamedTuple):
    """A scenario or topology that has been parsed, but not yet checked."""

    document: Mapping[str, Any]
    location: Location
    name: str = "scenario"


def built_ins() -> dict[str, Traversable]:
    check_installation()
    found = (file for file in files("qnet.topologies").iterdir() if file.name.endswith(".toml"))
    return {file.name.removesuffix(".toml"): file for file in sorted(found, key=lambda file: file.name)}


def open_source(source: Any, location: Location, columns: Columns = _NO_COLUMNS) -> Source:
    """Raises Invalid for a source that does not exist, and InputError for a file that cannot be parsed."""
    if isinstance(source, Scenario):
        return Source(dump_scenario(source), location, source.name)
    if isinstance(source, Topology):
        return Source(dump_topology(source), location)
    if isinstance(source, Mapping):
        return Source(_own_form(source, location, columns), location)
    if hasattr(source, "is_multigraph"):
        return Source(convert_graph(read_networkx(source, location), location, columns), location)
    if not isinstance(source, str | os.PathLike):
        raise Invalid(f"must be a built-in name, a path or a table, not {shown(source)}")
    written = os.fsdecode(source).strip()
    word = written.casefold()
    if word in built_ins():
        return _open_file(built_ins()[word], word, location.origin.folder, location, columns)
    kind, colon, arguments = written.partition(":")
    if colon and (kind := kind.strip().casefold()) in EXAMPLES:
        return Source(generate_topology(kind, arguments, location), location.problems.location(written), written)
    # The second spelling is that of a scenario written on Windows.
    for spelling in (os.fsdecode(source), written.replace("\\", "/")):
        path = location.origin.folder / os.path.expanduser(spelling)  # noqa: PTH111 (pathlib's raises for an unknown user)
        if written and os.path.exists(path):  # noqa: PTH110 (pathlib's raises for a name that is too long)
            return _open_file(path, str(path), path.parent, location, columns)
    raise Invalid(_not_found(written, path))


def _not_found(written: str, path: Path) -> str:
    word, colon, size = written.partition(":")
    names = [f"{kind}:{size}" for kind in EXAMPLES] if colon else list(built_ins())
    if word.casefold() in EXAMPLES:
        return f"{word} needs a size, as in {EXAMPLES[word.casefold()]}"
    try:
        beside = [str(Path(written).parent / file.name) for file in path.parent.iterdir() if file.suffix in SYNTAXES]
    except (OSError, ValueError):
        beside = []
    if Path(written).suffix or "/" in written:
        near = did_you_mean(path.name, [*sorted(Path(file).name for file in beside), *names])
        return f"there is no file {str(path)[-300:]!r}{near}"
    listing = f"; the built-ins are {', '.join([*built_ins(), *EXAMPLES.values()])}"
    return f"there is no built-in or file {shown(written)}{did_you_mean(written, names + sorted(beside)) or listing}"


def _open_file(file: Traversable, label: str, folder: Path, referrer: Location, columns: Columns) -> Source:
    location = Location(referrer.problems, Origin(label, folder))
    name = Path(file.name)
    text, suffix = unfenced(read_text(file, location), name.suffix.lower(), location)
    syntax = detect_syntax(text, suffix, label)
    stem = os.fsencode(name.stem).decode(errors="replace").strip()
    if syntax == "csv":
        return Source(convert_graph(read_edge_list(text, location, columns), location, columns), location, stem)
    if read := {"gml": read_gml, "xml": read_xml}.get(syntax):
        return Source(convert_graph(read(text, location), location, columns), location, stem)
    document = parse_document(text, syntax, label)
    if not isinstance(document, Mapping):
        raise Invalid(f"{label} holds {shown(document)}, not a table of keys such as topology, or nodes and links")
    location.origin.text, location.origin.syntax = text.replace("\xa0", " "), syntax
    return Source(_own_form(document, location, columns), location, stem)


def _own_form(document: Mapping[str, Any], location: Location, columns: Columns) -> Mapping[str, Any]:
    if is_sequence(document):
        return convert_graph(read_sequence(document, location), location, Columns())
    if is_node_link(document):
        return convert_graph(read_node_link(document, location), location, columns)
    return read_squidasm(document, location) or read_netqasm(document, location) or document
