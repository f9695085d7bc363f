import json
import shlex
import shutil
import sys
from pathlib import Path

from qnet.conformance.checks import NETWORK
from tests.helpers import QNET, demand
from tests.hosts.testbed import need

ROOT = Path(__file__).parents[2]
CONTROLLER = ROOT / "examples" / "external" / "controller.mjs"
DEVICE = [sys.executable, "-S", ROOT / "examples" / "external" / "device.py"]
LINE = {"topology": NETWORK, "hardware": "ideal", "duration": 4, "demands": [demand(id="ab")]}


def serve(*words):
    return [*QNET, "serve", *words]


def javascript(path=CONTROLLER):
    need(shutil.which("node"), "Node.js (Debian's nodejs)")
    return ["node", path]


def shell(script):
    return ["sh", "-c", script]


def replying(*replies, then="{}"):
    """A program that gives these replies in turn, from the one to `init` on, and `then` ever after."""
    lines = [shlex.quote(reply if isinstance(reply, str) else json.dumps(reply)) for reply in (*replies, then)]
    first = "".join(f"read -r _; echo {line}; " for line in lines[:-1])
    return shell(f"{first}while read -r _; do echo {lines[-1]}; done")


def documented_flow():
    """The `install` messages that the reference page shows."""
    page = (ROOT / "docs" / "reference" / "protocol.md").read_text(encoding="utf-8")
    return json.loads(page.partition("```json")[2].partition("```")[0])
