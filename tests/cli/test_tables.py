from rich.console import Console

import qnet
from qnet.cli import tables


def test_the_demos_table_fits_80_columns_with_all_its_figures(monkeypatch, capsys):
    summary = qnet.run("demo", listen=False)
    monkeypatch.setattr(tables, "console", lambda: Console(width=80))
    tables.console().print(tables.results(summary))
    rows = [row.split() for row in capsys.readouterr().out.splitlines() if " admitted " in row]
    assert [(row[3], "".join(row).count("→"), row[-1][-1]) for row in rows] == [
        (demand["verdict"], 2, ")") for demand in summary["demands"][:2]
    ]
