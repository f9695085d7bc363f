"""The README, the tutorial and the notebook, typed in as a reader would."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from tests.helpers import environment, eventually

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def without_numbers(text):
    """A reader's numbers may differ, and with them the widths of columns."""
    return " ".join(re.sub(r"\d[\d.]*", "0", text).split())


class Reader:
    """Has the checkout's examples in a folder of its own, and leaves a run that never ends in another terminal."""

    def __init__(self, folder, private):
        self.folder, self.live, self.printed = folder, None, ""
        (folder / "examples").symlink_to(ROOT / "examples")
        path = f"{Path(sys.executable).parent}:{environment()['PATH']}"
        self.options = {"cwd": folder, "env": environment(PATH=path, TMPDIR=str(private), BROWSER="true"), "text": True}

    def run(self, *command, status=0):
        done = subprocess.run(command, capture_output=True, timeout=150, **self.options)
        assert done.returncode == status, (command, done.stderr)
        self.printed = done.stdout

    def type(self, line):
        words = shlex.split(line, comments=True)
        if "forever" in words:
            self.stop()
            self.live = subprocess.Popen([*words, "--json"], stdout=subprocess.PIPE, **self.options)
            eventually(lambda: any(self.folder.glob("runs/*/live.json")))
            if "--watch" in words:
                assert json.loads(self.live.stdout.readline())["url"].startswith("http://127.0.0.1:")
                self.stop()
        elif words and words[0] not in ("make", "."):  # these have set up the tests themselves
            self.run("sh", "-c", line, status=int(line.endswith("# ends with status 1")))

    def stop(self):
        if self.live:
            self.live.terminate()
            self.live.communicate(timeout=60)
            self.live = None


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_every_block_works_and_prints_what_is_shown(page, tmp_path, tmp_path_factory):
    reader = Reader(tmp_path, tmp_path_factory.mktemp("t"))
    try:
        for language, name, text in BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
            if name:
                (tmp_path / name).parent.mkdir(exist_ok=True)
                (tmp_path / name).write_text(text, encoding="utf-8")
            elif language == "sh":
                for line in text.replace("\\\n", "").splitlines():
                    reader.type(line)
            elif language == "python":
                reader.run(sys.executable, "-P", "-c", text)
                assert reader.printed
            else:
                assert language == "text"
                for line in text.replace("…\n", "").splitlines():
                    assert without_numbers(line) in without_numbers(reader.printed)
    finally:
        reader.stop()


def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", as_version=4)
    client = nbclient.NotebookClient(
        notebook, timeout=150, startup_timeout=120, resources={"metadata": {"path": tmp_path}}
    )
    client.km = client.create_kernel_manager()
    client.km.transport, client.km.ip = "ipc", str(tmp_path / "kernel")
    client.execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert "the demand is suspended" in printed
    built_in, detour = map(float, re.findall(r"at most ([\d.]+) pairs/s", printed))
    assert built_in > detour > 0
