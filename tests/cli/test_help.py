"""What depends on typer and click agreeing with each other."""

import importlib

import pytest
import typer

from qnet.cli import COMMANDS
from tests.hosts.helpers import command


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_its_help(name, capsys):
    status, output, _ = command(capsys, name, "--help")
    assert (status, output.startswith(f"Usage: qnet {name}")) == (0, True)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_and_argument_is_explained(name):
    module, function, _ = COMMANDS[name]
    app = typer.Typer(add_completion=False)
    app.command()(getattr(importlib.import_module(f"qnet.cli.{module}"), function))
    shown = [each for each in typer.main.get_command(app).params if not each.hidden]
    assert shown or name == "schema"
    assert [each.name for each in shown if not (each.help or "").partition("[default")[0]] == []


@pytest.mark.parametrize("name", ["plan", "node", "trace"])
def test_a_missing_argument_is_refused(name, capsys):
    status, _, errors = command(capsys, name)
    assert (status, "Missing argument" in errors) == (2, True)
