"""A run's folder, and the files in it."""

import json
import shutil
import time
from itertools import count
from pathlib import Path

from qnet.atomic import replacing
from qnet.errors import InputError, RunError
from qnet.exhaustion import is_exhaustion
from qnet.model import Scenario
from qnet.text import file_name
from qnet.trace.file import TRACE_FILE

SUMMARY, SCENARIO, PROCESSES, DELIVERIES = "summary.json", "scenario.json", "processes.json", "deliveries.csv"
STATE, LIVE, REPORT = "controller.sqlite", "live.json", "report.html"
APP_OPTIONS, APP_COPY = "app.json", "app"  # in a run of an app: what it was given, and a copy of its folder
APP_RESULTS = "results.yaml"  # in a run of a NetQASM application
_OURS = (SUMMARY, SCENARIO, PROCESSES, DELIVERIES, TRACE_FILE, STATE, f"{STATE}-wal", f"{STATE}-shm", LIVE, REPORT)


def new_folder(name: str) -> Path:
    """An empty folder under ./runs, named after the scenario and the time."""
    stem = f"{file_name(name)[:60]}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in count(1):
        folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            if not folder.parent.is_dir():
                break
        except OSError as error:
            if is_exhaustion(error):
                raise
            break
        else:
            return folder
    raise InputError(f"{Path('runs').absolute()}: cannot make a folder for the run there; choose one with --out")


def claim(folder: Path, *, overwrite: bool) -> None:
    """Make the folder this run's. Only files that a run writes are ever replaced, and only when asked."""
    earlier = [folder / name for name in _OURS if (folder / name).exists()]
    if earlier and not overwrite:
        raise InputError(
            f"{folder}: it has {earlier[0].name} from an earlier run; "
            "choose another folder, or replace the run with --force (in Python, overwrite=True)"
        )
    try:
        if folder / TRACE_FILE in earlier and (folder / APP_OPTIONS).exists():
            shutil.rmtree(folder / APP_COPY, ignore_errors=True)
            (folder / APP_RESULTS).unlink(missing_ok=True)
            (folder / APP_OPTIONS).unlink()
        for path in earlier:
            path.unlink()
        if folder / TRACE_FILE in earlier:
            if any((folder / "logs").glob("*.stderr.txt")):  # or else a folder of that name is not the run's
                shutil.rmtree(folder / "external", ignore_errors=True)
            shutil.rmtree(folder / "logs", ignore_errors=True)
        (folder / "logs").mkdir(parents=True, exist_ok=True)
        (folder / TRACE_FILE).touch(exist_ok=False)  # of two runs that race for the folder, one loses here
    except OSError as error:
        raise (RunError if is_exhaustion(error) else InputError)(
            f"{folder}: cannot keep the run there: {error.strerror}"
        ) from None


def write_json(path: Path, value: object) -> None:
    _write_text(path, json.dumps(value, indent=1, ensure_ascii=False))


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def write_scenario(folder: Path, scenario: Scenario) -> None:
    from qnet.files import dump_scenario  # the bus only pays for this import when a run was changed by hand

    document = dump_scenario(scenario, values=True)
    # There may be tens of thousands of messages. A line for each is easier to read, and several times faster to write.
    messages = ",\n  ".join(map(json.dumps, document.pop("application_messages", ())))
    text = json.dumps(document, indent=1, ensure_ascii=False)
    if messages:
        text = f'{text[:-2]},\n "application_messages": [\n  {messages}\n ]\n}}'
    _write_text(folder / SCENARIO, text)
