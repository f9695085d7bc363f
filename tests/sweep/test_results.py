from functools import partial
from statistics import fmean, stdev

import numpy as np
import pytest

import qnet
from qnet.figures.sweep import draw_sweep
from qnet.planning import plan
from qnet.sweep.intervals import t_95
from qnet.sweep.measure import measure
from tests.helpers import QNET, chain, demand, symmetric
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
    assert planned.summary[-1]["admitted_high"] == pytest.approx(fmean(values) + 12.7062 * stdev(values) / 2**0.5)
    assert planned.summary[-1]["admitted_low"] >= 0


@pytest.mark.parametrize("size", [2, 3, 6, 11, 250])
def test_an_interval_holds_the_true_mean_19_times_in_20(size):
    samples = np.random.default_rng(size).normal(size=(200_000 // size, size))
    halves = t_95(size - 1) * samples.std(axis=1, ddof=1) / size**0.5
    error = (0.05 * 0.95 / len(samples)) ** 0.5
    assert (abs(samples.mean(axis=1)) < halves).mean() == pytest.approx(0.95, abs=3.5 * error)


def test_seeds_without_an_error_leave_the_fidelity_uncertain(tmp_path):
    perfect = {"link_defaults": {"capabilities": [[0.99999, 1000]]}, "hardware": "ideal", "duration": 2}
    [row] = small(tmp_path, chain("AB") | perfect | {"demands": [demand()]}, {}, emulate=True, jobs=1).summary
    assert row["fidelity_low"] < 0.9 and (row["fidelity_mean"], row["fidelity_high"]) == (1, 1)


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


def test_an_outside_controller_runs_in_each_point_and_expectations_are_counted(tmp_path):
    source = chain("AB") | {"duration": 2, "demands": [demand()], "expect": ["epoch >= 1", "operations < 0"]}
    outside = {"controller": ["sh", "-c", 'touch "$0"; exec "$@"', tmp_path / "ran", *QNET, "serve", "controller"]}
    again = partial(small, tmp_path / "out", source, {}, seeds=1, jobs=1)
    with pytest.raises(qnet.InputError, match="add --emulate"):
        again(external=outside)
    [point] = again(emulate=True, external=outside).points()
    assert (point["status"], point["expectations_failed"], (tmp_path / "ran").exists()) == ("ok", 1, True)
    with pytest.raises(qnet.InputError, match="or its outside programs"):
        again(emulate=True)


def test_blocking_and_the_first_pair_are_those_of_the_run_after_its_warm_up():
    arrivals = {"arrival_rate": 1, "lifetime": 5, "fidelity": 0.7, "rate": 8}
    scenario = {"topology": "line:2", "duration": 16, "warm_up": 4, "generate": arrivals}
    point, summary = measure(scenario, 1, True, True), qnet.run(scenario, listen=False)
    late = [asked.id for asked in qnet.load_scenario(scenario).demands if asked.start >= 4]
    waits = [each["latency"]["first_pair"] for each in summary["demands"] if each["id"] in late and each["delivered"]]
    assert 0 < point["blocking"] == pytest.approx(summary["blocking"]["probability"])
    assert point["first_pair"] == pytest.approx(fmean(waits))
