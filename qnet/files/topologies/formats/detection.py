"""Which format a file is in. Content that leaves no doubt counts for more than the file's name."""

import re

from qnet.errors import InputError
from qnet.files.parsing.documents import SUFFIXES, guess_syntax
from qnet.files.parsing.locations import Location

SYNTAXES = SUFFIXES | {".gml": "gml", ".graphml": "xml", ".gexf": "xml", ".xml": "xml", ".csv": "csv", ".tsv": "csv"}

_SUPPORTED = (
    "TOML, YAML, JSON, GML, GraphML, GEXF, networkx's JSON, SeQUeNCe's JSON, NetQASM's and QNE's networks, "
    "and edge lists or matrices in CSV"
)
# Several of these would pass for an edge list, with the wrong links. Each has its extensions, and a sign in its text.
_UNSUPPORTED = {
    "an OMNeT++ (QuISP) network": (".ned", r"^\s*(network|simple|module)\s+\w+[^\n,;]*\s*\{|^package [\w.]+;"),
    "GeoJSON": (".geojson", r'"type"\s*:\s*"(FeatureCollection|Feature|Topology)"'),
    "SNDlib's own format": ("", r"\A\s*\?SNDlib native|^NODES\s*\(|<network[^>]*sndlib"),
    "a Pajek network": (".paj .pajek", r"(?i:^\*vertices\s+\d)"),
    "a Graphviz (DOT) graph": (".dot .gv", r'^\s*(strict\s+)?(di)?graph\s*("[^"\n]*"|\w*)\s*\{'),
    "a GDF graph": (".gdf", r"\Anodedef>"),
    "a LEDA graph": (".leda", r"^LEDA\.GRAPH"),
    "a UCINET (DL) graph": (".dl", r"(?i:\Adl\s+(n\s*=|format))"),
    "a Matrix Market file": (".mtx", r"\A%%MatrixMarket"),
    "in the Trivial Graph Format": (".tgf", r"\A(\d+( [^\n]*)?\n)++#\n\d+ \d+"),
    "an LGL graph": (".lgl", r"\A(# \S+\n([^\s#,;]+( [\d.e+-]+)?\n)++){2}"),
    "an adjacency list": (".adjlist", r"\A#[^\n]*\n# GMT "),
}
_FENCE = re.compile(r"^ {0,3}(?:`{3,}|~{3,})[ \t]*([\w-]*)[ \t]*$", re.MULTILINE)


def unfenced(text: str, suffix: str, location: Location) -> tuple[str, str]:
    """What stands inside a Markdown code fence, on the same lines, and the suffix that goes with it."""
    fences = list(_FENCE.finditer(text))
    # In TOML and YAML, a fence further down may be part of a description.
    if not fences or (
        SYNTAXES.get(suffix) in ("toml", "yaml")
        and re.search(r'"""|\'\'\'|[|>]-?$', text[: fences[0].start()], re.MULTILINE)
    ):
        return text, suffix
    if len(fences) > 2:
        line = text.count("\n", 0, fences[2].start()) + 1
        raise InputError(f"{location.origin.label}:{line}: a second code fence begins here; keep only one")
    start, end = fences[0].end(), fences[1].start() if fences[1:] else len(text)
    if len(fences) == 1 and not text[start:].strip():  # only the closing fence was copied
        start, end = 0, fences[0].start()
    elif len(fences) == 1 and text[: fences[0].start()].strip() and not fences[0][1]:
        return text, suffix  # the table may be on either side
    location.note("read only what stands inside its code fence")
    language = f".{fences[0][1].lower()}"
    return "\n" * text.count("\n", 0, start) + text[start:end], language if language in SYNTAXES else suffix


def detect_syntax(text: str, suffix: str, label: str) -> str:
    """One of toml, yaml, json, gml, xml and csv."""
    start, named = text[:65536], SYNTAXES.get(suffix)
    if start.lstrip().startswith("<") and not start.lstrip().startswith("<<"):
        syntax = "xml"
    elif re.search(r"^[ \t]*graph\s*\[\s*(?!\w+\s*=)", start, re.MULTILINE | re.IGNORECASE):
        syntax = "gml"
    elif re.match(r'\s*\{\s*"', start) and named != "yaml":
        syntax = "json"
    else:
        syntax = named or guess_syntax(text) or "csv"
    if syntax != "gml" and named not in ("toml", "yaml"):
        for what, (suffixes, sign) in _UNSUPPORTED.items():
            if suffix in suffixes.split() or re.search(sign, start[:4096], re.MULTILINE):
                raise unsupported(label, what)
    return syntax


def unsupported(where: str, what: str) -> InputError:
    return InputError(f"{where}: this is {what}, which is not supported; qnet reads {_SUPPORTED}")
