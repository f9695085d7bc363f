"""The protocol is released: what a program read and wrote under format 1 must stay as it was."""

import json

import pytest
from jsonschema import Draft202012Validator

from qnet.external import protocol
from qnet.external.schema import schema
from qnet.external.values import plain, typed
from tests.docs.protocol_tables import PAGE, rewritten
from tests.external.golden import FOLDER
from tests.external.helpers import LINE, documented_flow, replying
from tests.helpers import by_id, run

SCHEMA = schema()
REPLIES = {"controller": protocol.ReplyLine, "node": protocol.NodeReply, "device": protocol.DeviceReply}


def is_valid(line, definition):
    return Draft202012Validator({"$ref": f"#/$defs/{definition}", "$defs": SCHEMA["$defs"]}).is_valid(line)


def golden(role, mark):
    return [json.loads(line[2:]) for line in (FOLDER / f"{role}-1.txt").read_text().splitlines() if line[0] == mark]


def includes(now, then):
    """Fields may have been added since."""
    if isinstance(then, dict):
        return all(key in now and includes(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(includes, now, then))
    return now == then


@pytest.mark.parametrize("role", protocol.ROLES)
def test_what_a_program_wrote_is_still_accepted(role):
    for reply in golden(role, "<"):
        assert is_valid(reply, f"{role}_output"), reply
        for item in typed(reply, REPLIES[role]).send:
            envelope, message = protocol.read_sent(item, role, "A")
            assert includes(protocol.sent_json((envelope.to, message, envelope.delay)), item)


@pytest.mark.parametrize("role", protocol.ROLES)
def test_what_a_program_read_is_still_written_so(role):
    init, *steps = golden(role, ">")
    assert includes(plain(typed(init, protocol.InitLine)), init)
    for line in (init, *steps):
        assert is_valid(line, f"{role}_input"), line
        for item in line.get("messages", ()):
            envelope, message = protocol.read_received(item, role)
            assert includes(protocol.received_json(envelope.sender, message, envelope.arrived), item)


def test_a_released_controllers_first_schedule_still_delivers():
    schedule = next(reply for reply in golden("controller", "<") if any(m["type"] == "install" for m in reply["send"]))
    entry = by_id(run(LINE, external={"controller": replying({}, {"send": schedule["send"]})}))["ab"]
    assert (entry["status"], entry["failed"]) == ("admitted", 0)
    assert entry["delivered"] >= 6


def test_the_schema_is_as_strict_as_qnet():
    Draft202012Validator.check_schema(SCHEMA)
    installs = documented_flow()
    assert is_valid({"send": installs}, "controller_output")
    assert not is_valid({"send": installs}, "node_output")
    installs[1]["parts"][0]["instances"][0][0]["steps"][0]["qbits"] = []
    assert not is_valid({"send": installs}, "controller_output")


def test_the_reference_page_has_todays_fields():
    page = PAGE.read_text(encoding="utf-8")
    assert rewritten(page) == page, "run `python -m tests.docs.protocol_tables`"
