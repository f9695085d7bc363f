import json

import pytest

from qnet import InputError, load_scenario
from qnet.cli import main
from qnet.sweep.paper import FULL, QUICK, Scale, distribution_fidelity, paper_grid
from qnet.sweep.running import run_grid
from tests.sweep.helpers import read


def test_all_schedulers_get_the_same_demands_at_rates_that_one_protocol_can_serve():
    grid = paper_grid(Scale((0.55, 0.85), (), (100,), 2, 7), ["symmetric"])
    scenarios = [load_scenario(cell.document, {"seed": 2}) for cell in grid.cells]
    assert [len(cell.seeds) for cell in grid.cells] == [7] * 4 + [2] * 4
    assert [(each.settings.scheduler, each.settings.protocols) for each in scenarios[:4]] == [
        *(("pts-edf", "esss"), ("rcpsp-edf", "esss"), ("rcpsp-fpr", "esss"), ("joint", "pareto"))
    ]
    assert {each.settings.provision for each in scenarios} == {"paper"}
    # The paper's protocols take 0.17 s and 2.92 s.
    for same, highest in ((scenarios[:4], 3.125), (scenarios[4:], 0.1953125)):
        (demands,) = {each.demands for each in same}
        assert max(each.rate for each in demands) == highest
        assert sum(each.rate for each in demands) == 100


@pytest.mark.parametrize("form", [QUICK, FULL])
def test_each_form_has_the_points_of_the_distributions(form):
    assert distribution_fidelity("star") in form.small_fidelities
    assert distribution_fidelity("surfnet") in form.surfnet_fidelities
    assert 100 in form.loads


def test_an_unknown_topology_is_refused():
    with pytest.raises(InputError, match="did you mean 'surfnet'"):
        paper_grid(QUICK, ["surfnt"])


def test_the_command_draws_the_figures_and_finds_the_papers_order(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("qnet.cli.paper.QUICK", Scale((0.55,), (), (2, 100), 5, 5))
    with pytest.raises(SystemExit, match="0"):
        main(["paper", "--topology=symmetric", "--runs=2", "--jobs=1", f"--out={tmp_path}"])
    assert "symmetric" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["cdf.png", "jitter.png", "load-symmetric.png"]
    assert json.loads((tmp_path / "sweep.json").read_text())["cells"][0]["seeds"] == 2
    means = {
        (row["generate.load"], row["scheduler"]): float(row["throughput_mean"])
        for row in read(tmp_path / "summary.csv")
    }
    assert means["2", "pts-edf"] == means["2", "rcpsp-edf"] == means["2", "rcpsp-fpr"] > 1.9
    assert means["100", "pts-edf"] < min(means["100", "rcpsp-edf"], means["100", "rcpsp-fpr"]) < means["100", "joint"]


def test_the_command_goes_on_with_an_evaluation_that_the_first_release_began(tmp_path, capsys, monkeypatch):
    assert paper_grid(QUICK, ["star"], version=1).digest.startswith("73e69fcce311")  # as that release stored it
    monkeypatch.setattr("qnet.cli.paper.QUICK", scale := Scale((0.55,), (), (100,), 1, 1))
    run_grid(paper_grid(scale, ["star"], version=1), tmp_path, jobs=1)
    with pytest.raises(SystemExit, match="0"):
        main(["paper", "--topology=star", "--jobs=1", f"--out={tmp_path}", "--json"])
    assert json.loads(capsys.readouterr().out)["resumed"] == 4
