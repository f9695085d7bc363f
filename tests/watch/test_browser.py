"""The live page in a real browser. Every test also fails on a script error, a dialog, or a request to another host."""

import json
import re
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

import qnet
from qnet.model.demand import DEMAND_KEYS
from tests.helpers import QNET, by_id, cli, demand, symmetric
from tests.trace.runs import MARKUP, SCRIPT, copy_of, recorded, records

PATIENCE = 60_000  # milliseconds, for a loaded machine
ROOT = Path(__file__).parents[2]
CLIPPED = (ROOT / "tests/report/clipped.js").read_text()


@pytest.fixture
def page(browser):
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE)
    # Without a graphics card, smooth animation takes most of these tests' time.
    context = browser.new_context(viewport={"width": 1366, "height": 768}, reduced_motion="reduce")
    page, trouble = context.new_page(), []
    page.set_default_timeout(PATIENCE)
    for event in ("pageerror", "dialog"):
        page.on(event, lambda problem: trouble.append(str(problem)))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or trouble.append(request.url))
    yield page
    context.close()
    assert trouble == []


def shows(page, selector, text):
    from playwright.sync_api import expect

    expect(page.locator(selector).first).to_contain_text(text)


def flaws(page):
    drawn = page.evaluate("document.querySelector('nav').outerHTML + document.querySelector('main').outerHTML")
    return re.findall(r"NaN|undefined|Infinity|\[object", drawn) + page.evaluate(CLIPPED)


def seek(page, time):
    page.fill("#slider", str(time))
    page.wait_for_function(f"() => data.now === {time} && !stale")


@contextmanager
def serving(*arguments, **options):
    command = [*QNET, *map(str, arguments), "--no-open", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process, json.loads(process.stdout.readline())["url"]
        finally:
            process.terminate()


def test_a_run_is_broken_and_healed_from_the_page(page, tmp_path):
    scenario, folder = tmp_path / "s.json", tmp_path / "run"
    # At this rate a cut costs a pair, whenever it comes.
    scenario.write_text(json.dumps(symmetric(demand(id="keys", rate=5), duration="forever")))
    with serving("run", scenario, "--watch", "--speed", 3, "--out", "run", cwd=tmp_path) as (launcher, url):
        page.goto(url)
        page.click("tr[data-demand='0']")
        shows(page, "#route", "keys takes A – R1 – R2 – B")

        page.click("[aria-label='R1 – R2']")
        shows(page, "#inspector", "It is healthy. 5 km of fibre")
        page.dblclick("#inspector button:text-is('cut')")
        shows(page, "#last-action code", f"qnet inject cut link=R1,R2 --run {folder}")
        shows(page, "#route", re.compile("keys takes A – R1 – R[34] – R2 – B"))
        shows(page, "#fault-table tbody td:nth-child(5)", re.compile(r"^[\d.]+ s$"))  # the demand has recovered
        assert page.locator("#map .badge.cut").count() == 1

        page.reload()
        shows(page, "#active-faults", "cut link=R1,R2")
        page.click("#active-faults button")
        shows(page, "#last-action code", "qnet heal 1")
        page.wait_for_selector("#map .badge", state="detached")

        page.fill("#request-form [name=fidelity]", "0.99")
        page.click("#request-form button")
        shows(page, "#own-demands", re.compile("rejected.*fidelity: "))
        shows(page, "#last-action.missed", "Rejected: demand")
        page.fill("#request-form [name=fidelity]", "high")
        page.click("#request-form button")
        shows(page, "#last-action", re.compile("Not done: .*fidelity"))
        page.fill("#request-form [name=fidelity]", "0.55")
        page.select_option("#request-form [name=src]", "C")
        page.select_option("#request-form [name=dst]", "D")
        page.dblclick("#request-form button")
        shows(page, "#action-list code", "qnet request C D --fidelity 0.55 --rate 0.5")
        shows(page, "#own-demands", "admitted")
        page.click("#own-demands button")
        shows(page, "#own-demands", "completed")
        assert page.locator("#request-form [name]").count() == 2 + sum(key.flag for key in DEMAND_KEYS.values())

        page.fill("#tap-form [name=type]", "swap,deliver")
        page.fill("#tap-form [name=node]", "R1")
        shows(page, "#tap-note", "qnet tap --node R1 --type swap,deliver")
        page.click("#tap-pause")
        listed = page.locator("#tap-table tbody tr").all_inner_texts()
        assert listed and all(row.split()[1:3] == ["R1", "swap"] for row in listed)
        page.click("#tap-table tbody tr:last-child")
        shows(page, "#record", "swap: A node swapped")
        shows(page, "#story", re.compile(r"Pair keys:\d+, along A–R1–"))
        assert page.locator("#chart g").count() > 5

        page.click("#pause")
        shows(page, "#phase", "paused")
        page.focus("#choose-part")  # a fault by keyboard alone, which has to wait
        for key in ("Enter", "R", "3", "Tab", "Tab"):
            page.keyboard.press(key)
        while page.evaluate("document.activeElement.textContent") != "skew":
            page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        shows(page, "#last-action.near", "Waiting: Inject F2, skew node=R3")
        shows(page, "#active-faults", "waiting")
        assert page.evaluate("document.activeElement.id") == "choose-part"
        page.reload()
        shows(page, "#waiting", "Inject F2")
        paused_at = json.loads(cli("status", "--run", folder, "--json").stdout)["emulated_seconds"]
        page.click("#step")
        shows(page, "#last-action code", "qnet clock step")
        page.wait_for_function(f"() => data.now > {paused_at}")
        page.wait_for_selector("#waiting:empty", state="attached")
        shows(page, "#active-faults", "since")
        page.select_option("#speed", "10")
        shows(page, "#last-action code", "qnet clock 10")
        assert cli(*shlex.split(page.inner_text("#last-action code"))[1:]).returncode == 0
        assert flaws(page) == []

        page.click("#pause")
        shows(page, "#phase", "live")
        summary = json.loads(cli("stop", "--run", folder, "--json").stdout)
        shows(page, "#phase", "ended")
        page.wait_for_selector("#slider")
        page.goto("about:blank")
        assert launcher.wait(60) == 0  # it ends once no tab has the page
    outcomes = [
        [(d["id"], d["status"], d["delivered"]) for d in s["demands"]]
        for s in (summary, qnet.run(folder / "scenario.json"))
    ]
    assert outcomes[0] == outcomes[1] and len(outcomes[0]) == 3
    assert by_id(summary)["keys"]["status"] == "admitted" and summary["faults"][0]["ended"] is not None
    assert len(summary["faults"]) == 2


def test_a_finished_run_is_scrubbed(page):
    def delivered_by(time):
        halves = [
            r.fields["pair"]
            for r in records()
            if r.type == "deliver" and r.fields["demand"] == "keys" and r.time <= time
        ]
        return len(halves) - len(set(halves))

    with serving("watch", recorded()) as (server, url):
        page.goto(url)
        shows(page, "#phase", "ended")
        for time, fault in ((20, "kill node=R4"), (9, "cut link=R1,R2"), (15, "drop"), (6, None)):
            seek(page, time)
            assert page.inner_text("tr[data-demand='0'] td.number").split()[0] == str(delivered_by(time))
            assert fault in page.inner_text("#active-faults") if fault else not page.inner_text("#active-faults")
            assert flaws(page) == []
        page.wait_for_selector("#cursor")
        assert not page.is_visible("#request") and not page.is_visible("button:text-is('Heal')")
        page.click("#step")
        following = next(r for r in records() if r.time > 6 and not r.type.startswith("heartbeat"))
        shows(page, "#time", f"slot {following.slot} ")
        page.fill("#tap-form [name=type]", "fault")
        shows(page, "#tap-table tbody", "delay")  # from long before the present
        page.fill("#tap-form [name=type]", "swop")
        shows(page, "#tap-note", "did you mean 'swap'")
        page.select_option("#speed", "100")
        page.click("#pause")
        shows(page, "#time", "24.00 s")
        server.terminate()
        shows(page, "#phase", "disconnected")


def test_each_tab_has_its_own_time_and_its_command_gives_its_records(page, tmp_path):
    folder = copy_of("eventful", tmp_path)
    delivery = next(r for r in records() if r.type == "deliver" and r.time > 5)
    pair = f"{delivery.fields['demand']}:{delivery.fields['pair']}"
    with serving("watch", "run", cwd=tmp_path) as (_, url):
        other = page.context.new_page()
        for tab, time in ((page, round(delivery.time - 0.001, 3)), (other, 0.5)):
            tab.goto(url)
            seek(tab, time)
        page.reload()
        shows(page, "#time", f"{delivery.time - 0.001:.2f} s")
        shows(page, "#tap-note", "These records")
        listed = page.locator("#tap-table tbody tr").evaluate_all("(rows) => rows.map((row) => row.shown)")
        command = page.inner_text("#tap-note code")
        printed = cli(*shlex.split(command)[1:], "--json").stdout.splitlines()
        assert [json.loads(line)["seq"] for line in printed] == [record["seq"] for record in reversed(listed)]
        assert len(listed) > 150 and not any("heartbeat" in record["type"] for record in listed)
        page.check("#tap-heartbeats")
        shows(page, "#tap-table tbody", "heartbeat")

        page.fill("#tap-form [name=pair]", pair)
        shows(page, "#tap-note", f"--pair {pair}")
        page.focus("#tap-box")
        page.keyboard.press("ArrowDown")
        shows(page, "#story", re.compile(f"Pair {pair}, along"))
        shows(page, "#story", "under way")
        seek(page, 9)
        shows(page, "#story", "was delivered")
        assert other.evaluate("data.now") == 0.5
        page.set_viewport_size({"width": 360, "height": 700})
        page.wait_for_selector("#promise-table.stacked")
        page.click("#choose-part")
        assert flaws(page) == []

        shutil.rmtree(folder)
        shutil.copytree(recorded("idle"), folder)
        shows(page, "#run-note", f"The run in {folder} was replaced or removed")
        page.reload()
        assert page.inner_text("body").startswith("The run in")


def test_the_page_of_a_short_app_waits_for_its_visitor_and_has_the_results(page, tmp_path):
    with serving("app", ROOT / "examples/teleport", "--in-process", "--watch", "--out", tmp_path) as (launcher, url):
        summary = json.loads(launcher.stdout.readline())
        page.goto(url)
        shows(page, "#result-table", json.dumps(summary["results"][0]["bob"]))
        shows(page, "#message-table", "alice → bob")
        page.goto("about:blank")
        assert launcher.wait(60) == 0


def test_the_page_says_when_the_run_hangs_or_has_broken(page, tmp_path):
    with serving("run", "star", "--watch", "--duration", "forever", "--out", tmp_path) as (launcher, url):
        page.goto(url)
        shows(page, "#phase", "live")
        bus = psutil.Process(json.loads((tmp_path / "processes.json").read_text())["bus"])
        bus.suspend()
        try:
            shows(page, "#phase", "not answering")
            page.click("#pause")
            shows(page, "#last-action.missed", "the run does not answer")
        finally:
            bus.resume()
        shows(page, "#phase", "live")
        bus.kill()
        shows(page, "#phase", "broken")
        shows(page, "#run-note", "The run broke")
        page.goto("about:blank")
        assert launcher.wait(60) == 1


def test_names_stay_text(page):
    with serving("watch", recorded("odd names")) as (_, url):
        page.emulate_media(reduced_motion="no-preference")
        page.goto(url)
        page.fill("#slider", "3.5")
        shows(page, "#active-faults", MARKUP)
        page.locator("#map circle.target").nth(1).click()
        shows(page, "#inspector", "It is frozen")
        assert page.input_value("#part") == MARKUP
        page.keyboard.press("Escape")
        page.fill("#tap-form [name=demand]", SCRIPT)
        page.fill("#tap-form [name=type]", "deliver")
        shows(page, "#tap-note", "--type deliver --demand")
        page.click("#tap-table tbody tr")
        shows(page, "#story", f"Pair {SCRIPT}:")
        assert page.locator("img").count() == 0 and page.title().startswith("</title><b>run")
