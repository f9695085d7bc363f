import runpy
import sys
from pathlib import Path

import pytest


def test_chsh_wins_on_qnets_pairs(monkeypatch, capsys):
    pytest.importorskip("qnetbench")
    monkeypatch.setattr(sys, "argv", ["backend"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/qnetbench_backend.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "backend=qnet" in printed and "app_success=True" in printed and "requested=256 delivered=256" in printed
