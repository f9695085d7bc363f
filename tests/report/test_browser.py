"""The report in a real browser. Every test also fails on a console message, a dialog, or any other request."""

import re
from pathlib import Path

import pytest

import qnet
from qnet.report.content import content
from qnet.report.page import page as report_page
from qnet.trace.file import TraceFile, TraceWriter
from tests.trace.runs import FORMULA, MARKUP, SCRIPT, STYLED, recorded, written

CLIPPED = Path(__file__).with_name("clipped.js").read_text()


@pytest.fixture
def opened(browser, tmp_path):
    page = browser.new_page(viewport={"width": 1280, "height": 900}, offline=True)
    path, trouble = tmp_path / "report.html", []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda problem: trouble.append(str(problem)))
    page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))

    def open_report(run, **options):
        path.write_text(report_page(content(TraceFile(run), **options)), encoding="utf-8")
        page.goto(path.as_uri())
        return page

    yield open_report
    clipped = page.evaluate(CLIPPED)
    page.set_viewport_size({"width": 360, "height": 800})
    page.evaluate("new Promise(requestAnimationFrame)")
    clipped += page.evaluate(CLIPPED)
    drawn = page.evaluate("document.querySelector('header').outerHTML + document.querySelector('main').outerHTML")
    page.close()
    assert (trouble, clipped) == ([], [])
    assert not re.search(r"NaN|undefined|Infinity|\bnull\b|\[object", drawn)


def slots_in_view(page):
    return tuple(map(int, re.match(r"Slots (\d+) to (\d+)", page.inner_text("#window")).groups()))


def test_every_section_shows_the_run_and_every_control_works(opened):
    page, summary = opened(recorded()), qnet.audit(recorded())
    keys, greedy = summary["demands"][0], summary["demands"][3]
    assert "had fixed slots" in page.inner_text("footer") and "window" not in page.inner_text("body")
    assert "nv (a projection" in page.inner_text("#setup")
    row = page.inner_text("tr[data-demand='0']")
    assert all(f"{keys['fidelity'][key]:.3f}" in row for key in ("promised", "measured", "low", "high"))
    assert greedy["reason"] in page.inner_text("tr[data-demand='3']")
    assert page.locator("#map .node").count() == 8 and page.locator("#map .route").count() > 1
    assert page.locator("#timeline .fault").count() == page.locator("#fault-table tbody tr").count() == 5
    assert page.locator("#timeline .epoch").count() == summary["epoch"]

    page.click("tr[data-demand='0']")
    page.select_option("#epoch", index=0)
    assert page.input_value("#demand").startswith("keys ") and page.locator("#timeline .series").count() == 1
    assert "keys takes A – R1 – R2 – B" in page.inner_text("#route")

    place = page.locator("#map .node").first.get_attribute("cx")
    page.click("#map-in")
    assert page.locator("#map .node").first.get_attribute("cx") != place
    page.click("#map-out")
    page.click("#map-reset")
    assert page.locator("#map .node").first.get_attribute("cx") == place

    page.click("#one-cycle")
    (start, end), picture = slots_in_view(page), page.evaluate("gantt.toDataURL()")
    page.click("#zoom-in")
    assert slots_in_view(page) == (start, pytest.approx((start + end) / 2, abs=1))
    assert page.evaluate("gantt.toDataURL()") != picture
    page.click("#later")
    assert slots_in_view(page)[0] > start
    page.click("#earlier")
    page.click("#zoom-out")
    assert slots_in_view(page) == (start, end)
    page.hover("#gantt", position={"x": 600, "y": 80})
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.wait_for_selector(f"#window:not(:has-text('Slots {start} to {end} '))")
    zoomed, box = slots_in_view(page), page.locator("#gantt").bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 80)
    page.mouse.up()
    assert slots_in_view(page)[0] > zoomed[0] > start

    assert page.locator("#lifelines .strong").all_text_contents() == ["A", "R1", "R2", "B"]
    assert (page.locator("#chart .link").count(), page.locator("#chart .gate").count()) == (3, 2)
    page.check("#handshakes")
    assert page.locator("#chart .handshake").count() == 6
    story = page.inner_text("#story")
    page.click("#next-pair")
    assert page.inner_text("#story") != story
    page.click("#previous-pair")
    assert page.inner_text("#story") == story
    page.select_option("#pair", label=next(o for o in page.locator("#pair option").all_inner_texts() if "sided" in o))
    assert "dropped" in page.locator("#chart .lost").first.text_content()
    page.hover("#chart .good text")
    assert "deliver" in page.inner_text("#tip")

    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.click("#theme")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
    for index in range(summary["epoch"]):
        page.select_option("#epoch", index=index)
    page.select_option("#demand", index=4)
    assert page.inner_text("#story") == "There is no pair to show."
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("new Promise(requestAnimationFrame).then(() => document.documentElement.scrollWidth)") <= 400
    assert all(f"F{number}" in page.text_content("#timeline") for number in range(1, 6))


def test_names_stay_text(opened):
    page = opened(recorded("odd names"))
    assert page.locator("img").count() == 0 and page.locator("script").count() == 2
    assert page.title().startswith("</title><b>run") and page.inner_text("h1") == "</title><b>run"
    assert SCRIPT in page.inner_text("#promise-table") and MARKUP in page.inner_text("#fault-table")
    page.select_option("#demand", index=1)
    assert f"{SCRIPT} takes {FORMULA} – {MARKUP} – {STYLED}" in page.inner_text("#route")
    assert f"Pair {SCRIPT}:" in page.inner_text("#story")


def test_a_run_with_no_demand_and_one_that_was_cut_off(opened, tmp_path):
    assert "No demand was made" in opened(recorded("idle")).inner_text("#promise-table")
    path = written(tmp_path, [raw[1:] for raw in TraceFile(recorded("apart"))][:-15], like="apart")
    page = opened(path, pairs=["100:200"])
    assert "not complete" in page.inner_text("#alerts") and "Pair 100:200" in page.inner_text("#story")


def test_108_nodes_stay_readable(opened, tmp_path):
    links = qnet.load_scenario("random:108").topology.links
    demands = [{"src": link.a, "dst": link.b, "fidelity": 0.6, "rate": 1} for link in links[::8]]
    scenario = {"topology": "random:108", "hardware": "ideal", "duration": 2, "demands": demands}
    qnet.run(scenario, out=tmp_path / "run", listen=False)
    page = opened(tmp_path / "run")
    boxes = page.locator("#map text").evaluate_all(
        "(names) => names.map((name) => name.getBoundingClientRect().toJSON())"
    )
    assert page.locator("#map .node").count() == 108 and len(boxes) > 70
    overlaps = [
        (a, b)
        for i, a in enumerate(boxes)
        for b in boxes[:i]
        if a["left"] < b["right"] and b["left"] < a["right"] and abs(a["top"] - b["top"]) < 11
    ]
    assert overlaps == []
    picture = page.evaluate("gantt.toDataURL()")
    assert page.evaluate("board.scrollHeight > board.clientHeight && board.clientHeight < 600")
    page.evaluate("board.scrollTop = 400; new Promise(requestAnimationFrame)")
    assert page.evaluate("gantt.toDataURL()") != picture


def test_verdicts_reasons_and_expectations_are_in_words(opened, tmp_path):
    demands = [
        {"id": name, "src": "N1", "dst": end, "fidelity": 0.6, "rate": 8} for name, end in (("a", "N2"), ("b", "N3"))
    ]
    scenario = {"topology": "line:3", "hardware": "ideal", "duration": 9, "demands": demands}
    scenario |= {"faults": ["cut link=N2,N3 at=3"], "expect": ["demands.a.delivered > 5", "demands.b.delivered > 900"]}
    a, b = qnet.run(scenario, out=tmp_path / "run", listen=False)["demands"]
    page = opened(tmp_path / "run")
    assert page.locator("#promise-table .verdict").all_inner_texts() == [a["verdict"], "broken"] != ["broken"] * 2
    assert page.locator("tr[data-demand='1'] .measure b").all_inner_texts() == list(b["verdicts"].values())
    assert f"expected {a['fidelity']['expected']:.3f}" in page.inner_text("tr[data-demand='0']")
    assert b["status"] == "suspended" and b["reason"] in page.inner_text("tr.reason")
    assert page.locator("#expectation-table .verdict").all_inner_texts() == ["held", "failed"]
    assert f"demands.b.delivered is {b['delivered']}" in page.inner_text("#expectation-table")

    cut_off = [raw[1:] for raw in TraceFile(tmp_path / "run") if raw[1] < 6e9]
    (tmp_path / "run" / "summary.json").unlink()
    header = TraceFile(tmp_path / "run").header
    writer = TraceWriter(tmp_path / "run" / "trace.qnet", header)
    for row in cut_off:
        writer.write(*row)
    writer.flush()
    writer.close()
    page = opened(tmp_path / "run")
    assert "interrupted" in page.inner_text("#alerts") and "not seen" in page.inner_text("#fault-table")
    assert page.locator("#expectation-table .verdict").all_inner_texts() == ["holds so far", "not met so far"]


def test_many_demands_have_a_colour_and_a_name_each_and_losses_are_shown(opened, tmp_path):
    demands = [{"src": f"N{n}", "dst": f"N{n + 1}", "fidelity": 0.6, "rate": 2, "stop": 2.9} for n in range(1, 26)]
    faults = ["cut link=N1,N2 at=1.7", "drop node=N9 type=link at=1.3 duration=0.7", "cut link=N5,N6 at=0 duration=0.1"]
    scenario = {"topology": "line:26", "hardware": "ideal", "duration": 4, "demands": demands, "faults": faults}
    demands.append({"src": "N20", "dst": "N22", "fidelity": 0.55, "rate": 2})
    faults.append("drop node=N20 type=outcome at=2")
    demands.append({"id": "late", "src": "N3", "dst": "N4", "fidelity": 0.6, "rate": 1, "start": 3.9})
    one_sided = qnet.run(scenario, out=tmp_path / "run", listen=False)["demands"][25]["one_sided"]
    page = opened(tmp_path / "run")
    colours = page.locator("#timeline .series").evaluate_all("(all) => all.map((one) => getComputedStyle(one).stroke)")
    assert len(colours) == len(set(colours)) == 26
    assert sorted(page.locator("#timeline .name").all_text_contents()) == sorted(f"d{n}" for n in range(26))
    assert one_sided and f"{one_sided} one-sided" in page.inner_text("tr[data-demand='25']")
    assert "at its stop time" in page.inner_text("tr[data-demand='0']")
    recovered = page.locator("#fault-table td:nth-child(5)").all_inner_texts()
    assert (recovered[0], recovered[2]) == ("no harm", "never")  # the two cuts, in the order of time
    assert "late has no pairs" in page.inner_text("#alerts")


def test_a_demand_with_no_bound_on_its_jitter_has_no_verdict_on_it(opened, tmp_path):
    demands = [{"src": "A", "dst": "B", "fidelity": 0.6, "rate": 2}]
    qnet.run("star", hardware="ideal", provision="adaptive", duration=3, demands=demands, out=tmp_path / "run")
    page = opened(tmp_path / "run")
    assert "had adaptive windows" in page.inner_text("footer") and "fixed slots" not in page.inner_text("body")
    assert "no bound" in page.inner_text("#promise-table") and page.locator("#promise-table .measure").count() == 2


def test_a_station_and_a_run_without_a_controller(opened, tmp_path):
    demands = [{"id": "d", "src": "A", "dst": "B", "fidelity": 0.6, "rate": 2}]
    faults = ["degrade station=hub rate=0.5"]
    qnet.run("hub", duration=2, demands=demands, faults=faults, out=tmp_path / "hub", listen=False)
    page = opened(tmp_path / "hub")
    assert page.get_attribute("#map .station", "data-tip") == "hub\n2 analysers for 15 links"
    assert page.get_attribute("#map .route", "d").count("M") == 2 and page.locator("#map .faulty").count() == 1

    qnet.run("symmetric", control="distributed", duration=2, demands=demands, out=tmp_path / "free", listen=False)
    page = opened(tmp_path / "free")
    assert "d takes A – R1 – R2 – B" in page.inner_text("#route") and not page.is_visible("#schedule")
    assert "nothing is promised" in page.inner_text("#promises") and "poch" not in page.inner_text("body")
