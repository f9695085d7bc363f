"""Running the checks, and picking the lines of the exchange that show a failure."""

import json
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, NamedTuple

from msgspec.structs import replace

from qnet.api.emulation import run
from qnet.errors import RunError
from qnet.external.commands import Command, External
from qnet.external.program import transcript_path
from qnet.external.protocol import Role
from qnet.model.scenario import CONTROLLER
from qnet.trace.records import read_trace, refuse_unknown
from qnet.wire.timing import SECOND

from .checks import CHECKS, NETWORK, NODES, Check, Outcome, Unmet, clean_audit

_MOST_LINES, _WIDTH = 12, 260


@dataclass(frozen=True)
class Result:
    """What came of one check."""

    name: str
    what: str
    status: Literal["passed", "failed", "skipped"]
    expected: str = ""
    got: str = ""
    exchange: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [f"{'FAILED' if self.status == 'failed' else self.status:<8}{self.name}: {self.what}"]
        if self.status == "failed":
            lines += [f"  Expected: {self.expected}", *f"  Got: {self.got}".splitlines()]
        if self.exchange:
            lines += ["  From the exchange (> to the program, < from it):", *(f"    {line}" for line in self.exchange)]
        return "\n".join(lines)


def run_checks(
    role: Role, command: Command, timeout: float, only: Collection[str] | None = None, out: Path | None = None
) -> Iterator[Result]:
    """A node or a device is tried at all three nodes at once. A breach of the protocol skips the later checks."""
    checks = {check.name: check for check in CHECKS if role in check.roles}
    refuse_unknown("check", only or (), checks)
    commands = dict.fromkeys([CONTROLLER] if role == "controller" else NODES, command)
    external = External.of(None, commands, timeout) if role == "device" else External.of(commands, None, timeout)
    external, broken = replace(external, transcript=True), False
    with nullcontext(out) if out else TemporaryDirectory() as folder:
        for check in checks.values():
            if only and check.name not in only:
                continue
            if broken:
                yield Result(check.name, check.what, "skipped")
                continue
            try:
                yield _result(check, external, Path(folder, check.name))
            except RunError as error:
                broken = True
                lines = list(_last_lines(Path(folder, check.name), external, str(error)))
                yield Result(check.name, check.what, "failed", "that it keeps to the protocol", str(error), lines)


def _result(check: Check, external: External, folder: Path) -> Result:
    scenario = {"name": check.name, "topology": NETWORK, "hardware": "ideal", "duration": check.duration}
    scenario |= {"demands": list(check.demands), "faults": list(check.faults)}
    summary = run(scenario, out=folder, overwrite=True, listen=False, external=external)
    outcome = Outcome(summary, list(read_trace(folder)))
    unmet = next((unmet for expect in (clean_audit, *check.expectations) for unmet in expect(outcome)), None)
    if unmet is None:
        return Result(check.name, check.what, "passed")
    lines = _without_repeats(sorted(_exchange(folder, external, unmet)))
    more = [f"… and {len(lines) - _MOST_LINES} more; --out keeps them all"] * (len(lines) > _MOST_LINES)
    return Result(check.name, check.what, "failed", unmet.expected, unmet.got, [*islice(lines, _MOST_LINES), *more])


def _last_lines(folder: Path, external: External, error: str) -> Iterator[str]:
    """The end of the exchange with the program that this error names, as it was written."""
    for part in external.commands:
        path = transcript_path(folder, part)
        if error.startswith((f"the outside {part} ", f"the outside {part}'s")) and path.exists():
            yield from map(_shortened, path.read_text(encoding="utf-8", errors="replace").splitlines()[-4:])


def _shortened(text: str) -> str:
    return text[:_WIDTH] + "…" * (len(text) > _WIDTH)


class _Item(NamedTuple):
    """One message, operation or answer of the exchange."""

    time: float
    part: str
    place: int
    mark: str
    fields: dict[str, Any]


def _exchange(folder: Path, external: External, unmet: Unmet) -> Iterator[_Item]:
    """What concerns a failure. The run has not broken, so every line of its transcripts is sound."""
    places = count()
    for part in external.commands:
        time = 0.0
        for line in transcript_path(folder, part).read_text(encoding="utf-8").split("\n")[:-1]:
            value = json.loads(line[2:])
            time = value["now"] / SECOND if "now" in value else time
            for key in ("messages", "send", "submit", "done") if time >= unmet.since else ():
                for item in value.get(key, ()):
                    if item.get("type", key) in unmet.types:
                        shown = {"done": item} if key == "done" else item
                        yield _Item(time, part * (len(external.commands) > 1), next(places), line[0], shown)


def _without_repeats(items: list[_Item]) -> list[str]:
    """A line for each item, in which the longest fields come last. One that is sent again is only counted."""
    first: dict[tuple[str, str], _Item] = {}
    times: Counter[tuple[str, str]] = Counter()
    for item in items:
        fields = sorted(item.fields.items(), key=lambda field: len(str(field[1])) > _WIDTH / 4)
        key = item.part, json.dumps({name: value for name, value in fields if name != "arrived"})
        first.setdefault(key, item)
        times[key] += 1
    return [
        f"{item.time:7.3f} s {f'{part} {item.mark}'.lstrip()} {_shortened(text)}"
        + f" ({times[part, text]} times)" * (times[part, text] > 1)
        for (part, text), item in first.items()
    ]
