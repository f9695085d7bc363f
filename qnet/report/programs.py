"""The report's section on quantum programs: what they returned, and the messages between them."""

import json
from dataclasses import dataclass, field
from typing import Any

from qnet.trace.records import LOST, Record

TYPES = ("segment", "classical")
MOST_MESSAGES, MOST_RESULTS = 300, 100
_LONGEST_TEXT = 200


@dataclass
class _Direction:
    """All messages from one role to another."""

    messages: int = 0
    size: int = 0
    transmissions: int = 0  # over the fibre, with repeats
    lost: int = 0
    arrived: int = 0
    total_delay: float = 0.0
    worst_delay: float = 0.0
    sent: dict[str, int] = field(default_factory=dict)  # by session, the number after its latest message


class MessageLog:
    """Takes the trace's segments. A message counts from its first sending to its first arrival at the program."""

    def __init__(self) -> None:
        self._directions: dict[tuple[str, str], _Direction] = {}
        self._under_way: dict[tuple[str, int], dict[str, Any]] = {}  # by session and number
        self._first: list[dict[str, Any]] = []

    def add(self, record: Record) -> None:
        fields = record.fields
        if fields["kind"] != "data":
            return
        direction = self._directions.setdefault((fields["source"], fields["target"]), _Direction())
        session, number = key = fields["session"], fields["number"]
        if record.type == "classical":
            direction.transmissions += 1
            direction.lost += any(fate in (*LOST, "corrupted") for fate in (record.fate or "").split(","))
        elif session.startswith(f"{record.sender}/"):  # from the program to its node
            if number >= direction.sent.get(session, 0):
                direction.sent[session] = number + 1
                direction.messages += 1
                direction.size += len(fields["data"])
                message = {"from": fields["source"], "to": fields["target"], "text": _short(fields["data"])}
                self._under_way[key] = message = message | {"sent": record.time, "delay": None, "tries": 0}
                if len(self._first) < MOST_MESSAGES:
                    self._first.append(message)
            if key in self._under_way:
                self._under_way[key]["tries"] += 1
        elif not record.fate and (arrival := self._under_way.pop(key, None)):
            arrival["delay"] = delay = record.time - arrival["sent"]
            direction.arrived += 1
            direction.total_delay += delay
            direction.worst_delay = max(direction.worst_delay, delay)

    def section(self, results: list[dict[str, Any]]) -> dict[str, Any]:
        directions = [
            {"from": source, "to": target, "messages": d.messages, "bytes": d.size}
            | {"transmissions": d.transmissions, "lost": d.lost}
            | {"mean": d.total_delay / d.arrived if d.arrived else None, "worst": d.worst_delay if d.arrived else None}
            for (source, target), d in sorted(self._directions.items())
        ]
        shown = [
            {role: _short(json.dumps(value, ensure_ascii=False)) for role, value in result.items()}
            for result in results[:MOST_RESULTS]
        ]
        return {"directions": directions, "messages": self._first, "results": shown, "rounds": len(results)}


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"
