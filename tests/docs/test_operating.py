"""The runs of the guide to operating a network give what it shows."""

import shlex

import pytest

from qnet.cli import main
from tests.docs.test_examples import BLOCK, ROOT, without_numbers


def test_the_runs_with_priorities_and_maintenance_print_what_is_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    guide = (ROOT / "docs/guides/operating.md").read_text(encoding="utf-8")
    for language, name, text in BLOCK.findall(guide.partition("### Long calibrations")[0]):
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
        elif language == "sh":
            for line in text.splitlines():
                with pytest.raises(SystemExit, match="0"):
                    main(shlex.split(line)[1:])
        else:
            printed = without_numbers(capsys.readouterr().out)
            assert [part for part in text.split("…\n") if without_numbers(part) not in printed] == []
