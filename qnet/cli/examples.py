"""`qnet examples`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from qnet.errors import InputError
from qnet.files.saving import refuse_to_overwrite, save
from qnet.installation import examples_folder
from qnet.text import printable

_LEFT_BY_USE = {"__pycache__", "runs", "build"}


def examples(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="The folder to copy them to.")] = Path("examples"),
    force: Annotated[bool, typer.Option("--force", help="Also replace the examples that you have changed.")] = False,
) -> None:
    """Copy the examples that the manual uses to a folder of your own."""
    source = examples_folder()
    names = (path.relative_to(source) for path in sorted(source.rglob("*")) if path.is_file())
    wanted = {folder / name: (source / name).read_bytes() for name in names if _LEFT_BY_USE.isdisjoint(name.parts)}
    try:
        new = {path: data for path, data in wanted.items() if not (path.is_file() and path.read_bytes() == data)}
        for path in new:  # nothing is written unless everything can be
            refuse_to_overwrite(path, force)
        for path, data in new.items():
            save(path, data, force)
    except OSError as error:
        raise InputError(f"{error.filename}: the examples cannot be copied there: {error.strerror}") from None
    first = shlex.quote(str(folder / "teleport"))
    print(printable(f"The examples are in {folder}. Next: `qnet app {first}`."))
