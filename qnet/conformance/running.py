"""Running the checks, and picking the lines of the exchange that show a failure."""

import json
from collections.abc import Collection, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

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
    """A node or a device is tried at all three nodes at once. Once a check has broken the protocol, the rest wait."""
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
                lines = _exchange(Path(folder, check.name), external, Unmet("", ""))
                shown = [line for _, line in sorted(lines)[-_MOST_LINES // 2 :]]
                yield Result(check.name, check.what, "failed", "that it keeps to the protocol", str(error), shown)


def _result(check: Check, external: External, folder: Path) -> Result:
    scenario = {"name": check.name, "topology": NETWORK, "hardware": "ideal", "duration": check.duration}
    scenario |= {"demands": list(check.demands), "faults": list(check.faults)}
    summary = run(scenario, out=folder, overwrite=True, listen=False, external=external)
    outcome = Outcome(summary, list(read_trace(folder)))
    unmet = next((unmet for expect in (clean_audit, *check.expectations) for unmet in expect(outcome)), None)
    if unmet is None:
        return Result(check.name, check.what, "passed")
    lines = [line for _, line in sorted(_exchange(folder, external, unmet))]
    more = [f"… and {len(lines) - _MOST_LINES} more; --out keeps them all"] * (len(lines) > _MOST_LINES)
    return Result(check.name, check.what, "failed", unmet.expected, unmet.got, [*islice(lines, _MOST_LINES), *more])


def _exchange(folder: Path, external: External, unmet: Unmet) -> Iterator[tuple[tuple[float, str, int, int], str]]:
    """The messages and operations that concern a failure, one on each line, after a key that sorts them by time."""
    for part in external.commands:
        path, time = transcript_path(folder, part), 0.0
        lines = path.read_text(errors="replace").splitlines() if path.exists() else []
        for number, line in enumerate(lines):
            mark, value = line[0], dict[str, Any]()
            with suppress(ValueError, TypeError, RecursionError):
                value = dict(json.loads(line[2:]))
            time = value.get("now", time * SECOND) / SECOND if mark == ">" else time
            items = [item for each in value.values() if isinstance(each, list) for item in each] if unmet.types else []
            texts = [
                json.dumps(item)
                for item in items
                if isinstance(item, dict) and item.get("type") in (*unmet.types, None)
            ]
            for place, text in enumerate(texts if unmet.types else [line[2:]]):
                if time >= unmet.since:
                    who = f"{part} " * (len(external.commands) > 1)
                    shortened = text[:_WIDTH] + "…" * (len(text) > _WIDTH)
                    yield (time, part, number, place), f"{time:7.3f} s {who}{mark} {shortened}"
