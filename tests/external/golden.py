"""Records the golden exchanges of a format. Run it once, when the format is released, and never edit what it wrote."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec.structs import replace

import qnet
from qnet.external.commands import External
from qnet.external.program import transcript_path
from qnet.external.protocol import FORMAT
from tests.external.helpers import DEVICE, LINE, javascript, serve
from tests.helpers import demand

FOLDER = Path(__file__).with_name("golden")


def news(lines):
    """The steps that first bring a type of message, an operation or a field of a line, with their replies."""
    seen = set()
    for asked, answered in zip(lines[::2], lines[1::2], strict=True):
        kinds = {
            (line[0], key, item.get("type") if isinstance(item, dict) else None)
            for line in (asked, answered)
            for key, value in json.loads(line[2:]).items()
            for item in (value if isinstance(value, list) else [value])
        }
        if kinds - seen:
            seen |= kinds
            yield from (asked, answered)


def record(role, part, command):
    scenario = LINE | {"demands": [demand(id="ab", stop=2), demand(id="kept", rate=1, use="keep", start=1.2, pairs=2)]}
    with TemporaryDirectory() as folder:
        external = replace(External.of({part: command}), transcript=True)
        qnet.run(scenario, out=folder, external=external, faults=["cut link=A,R at=3.1"])
        lines = transcript_path(Path(folder), part).read_text().replace(folder, "/run").splitlines()
    (FOLDER / f"{role}-{FORMAT}.txt").write_text("".join(f"{line}\n" for line in news(lines)))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    record("controller", "controller", javascript())
    record("node", "A", serve("node"))
    record("device", "A/device", DEVICE)
