from statistics import fmean, stdev

import pytest

import qnet
from qnet.figures.sweep import draw_sweep
from qnet.planning import plan
from qnet.sweep.measure import measure
from tests.helpers import chain, demand, symmetric
from tests.sweep.helpers import SCENARIO, read, small


def test_each_planned_point_is_the_plan_of_its_scenario(planned):
    points, demands = read(planned.folder / "points.csv"), read(planned.folder / "demands.csv")
    keys = ["scheduler", "generate.load", "seed"]
    assert [[row[key] for key in keys] for row in points] == [
        [scheduler, load, seed] for scheduler in ("joint", "pts-edf") for load in ("2", "30") for seed in "12"
    ]
    for row in points:
        result = plan(qnet.load_scenario(SCENARIO, {key: row[key] for key in keys}))
        admitted = [each for each in result.demands if each.id in result.schedule.flows]
        assert float(row["throughput"]) == sum(each.rate for each in admitted)
        assert (int(row["admitted"]), int(row["requested"])) == (len(admitted), len(result.demands))
        own = [each for each in demands if all(each[key] == row[key] for key in keys)]
        assert [each["demand"] for each in own] == [each.id for each in result.demands]
        assert {each["demand"] for each in own if each["reason"]} == set(result.refusals)
    assert any(row["status"] == "rejected" for row in demands)


def test_the_summary_has_the_mean_and_deviation_over_the_seeds(planned):
    values = [row["admitted"] for row in planned.points()][-2:]
    assert planned.summary[-1]["admitted_mean"] == fmean(values)
    assert planned.summary[-1]["admitted_sd"] == pytest.approx(stdev(values))
    assert values[0] != values[1]


def test_an_emulated_point_is_the_run_of_its_scenario(emulated):
    row = list(emulated.points())[1]
    summary = qnet.run(SCENARIO, hardware=row["hardware"], seed=row["seed"], listen=False)
    assert row["digest"] == summary["digest"]
    assert row["delivered"] == sum(each["delivered"] for each in summary["demands"]) > 0
    assert row["throughput"] == pytest.approx(row["delivered"] / 3)


def test_a_plan_expects_the_rate_and_jitter_that_a_run_measures():
    scenario = symmetric(demand(fidelity=0.7, rate=1), duration=200)
    expected, measured = (measure(scenario, 1, emulate, True)["per_demand"][0] for emulate in (False, True))
    assert expected["success_probability"] < 0.9
    assert expected["rate"] == pytest.approx(measured["rate"], rel=0.1)
    assert expected["jitter"] == pytest.approx(measured["jitter"], rel=0.4)


def test_names_stay_text_in_tables_and_figures(tmp_path):
    source = chain(["=A1", "$\\B,é"]) | {"demands": [demand("=A1", "$\\B,é")], "faults": ["skew node==A1 seconds=1"]}
    vary = {"demands.0.id": ["+cmd", "$\\x$"], "faults.0": [{"kind": "kill", "node": "=A1"}], "name": ["-1"]}
    results = small(tmp_path, source, vary, seeds=1, jobs=1, figures=True)
    row = read(tmp_path / "demands.csv")[0]
    assert [row[key] for key in ("demands.0.id", "demand", "src", "dst", "name")] == [
        *("'+cmd", "'+cmd", "'=A1", "$\\B,é", "-1")
    ]
    assert next(results.demands())["src"] == "=A1"
    assert [path.read_bytes()[:4] for path in results.figures] == [b"\x89PNG"] * 4


def test_a_figure_has_a_numeric_key_across_and_a_line_for_the_other(planned, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, *_, **__: drawn.append(figure))
    draw_sweep(planned.summary, planned.keys, tmp_path, "s", False, pytest.fail)
    (axes,) = drawn[0].axes
    assert [text.get_text() for text in drawn[0].legends[0].texts] == ["joint", "pts-edf"]
    assert [line[0].get_xydata().tolist() for line in axes.containers] == [
        [[row["generate.load"], row["throughput_mean"]] for row in rows]
        for rows in (planned.summary[:2], planned.summary[2:])
    ]
