"""The version, the examples and the advice of an installed qnet. `make test-install` tries real installations."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from qnet import InputError
from qnet.cli.examples import examples
from qnet.installation import install_command
from qnet.installation.commit import version_of

ROOT = Path(__file__).parents[1]


def test_each_commit_and_each_change_has_its_own_version(tmp_path):
    def git(*words):
        subprocess.run(["git", "-c", "user.name=t", "-c", "user.email=t@t", *words], cwd=first, check=True)

    first, source = tmp_path / "first", "qnet/installation/commit.py"
    (first / source).parent.mkdir(parents=True)
    for name in ("pyproject.toml", ".gitattributes", source):
        (first / name).write_bytes((ROOT / name).read_bytes())
    git("init", "-q")
    versions = []
    for text in ("a", "b"):
        (first / "qnet" / "code.py").write_text(text)
        git("add", ".")
        versions += [version_of(first)] * (text == "b")
        git("commit", "-qm", text)
        versions.append(version_of(first))
    assert len(set(versions)) == 3 and ".changed" in versions[1]
    assert re.fullmatch(r"0\.1\.20\d{6}\+g[0-9a-f]{10}", versions[2])

    git("clone", "-q", "--depth=1", first.as_uri(), tmp_path / "shallow")
    assert version_of(tmp_path / "shallow") == versions[2]
    git("archive", "--prefix=archive/", "-o", tmp_path / "a.tar", "HEAD")
    subprocess.run(["tar", "xf", "a.tar"], cwd=tmp_path, check=True)
    archived = {"__file__": str(tmp_path / "archive" / source)}
    exec((tmp_path / "archive" / source).read_text(), archived)
    assert archived["version"]() == versions[2]


@pytest.mark.parametrize("extra", ["dask", "etcd", "pandas"])
def test_the_advice_names_this_python_and_an_extras_libraries(extra):
    [library] = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"][extra]
    *command, named = shlex.split(install_command(extra))
    assert sys.executable in command and named == library


def test_examples_are_copied_and_changed_ones_are_kept(tmp_path):
    alice, bob = (tmp_path / "teleport" / f"app_{role}.py" for role in ("alice", "bob"))
    examples(tmp_path)
    examples(tmp_path)
    assert (tmp_path / "notebook.ipynb").exists() and not list(tmp_path.rglob("__pycache__"))
    alice.unlink()
    bob.write_text("mine")
    with pytest.raises(InputError, match=r"app_bob\.py.*--force"):
        examples(tmp_path)
    assert (alice.exists(), bob.read_text()) == (False, "mine")
    examples(tmp_path, force=True)
    assert bob.read_bytes() == (ROOT / "examples/teleport/app_bob.py").read_bytes()
    with pytest.raises(InputError, match="Not a directory"):
        examples(bob / "inside")
