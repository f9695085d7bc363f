"""`qnet app` for a SquidASM script. Standard output is the script's own, unless it is for --json."""

import sys
import sysconfig
from collections.abc import Sequence
from contextlib import chdir, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from qnet.api.role_settings import checked_terms
from qnet.errors import DemandError, InputError, ProgramError, RunError
from qnet.programs.app import App
from qnet.programs.netqasm.loading import has_netqasm, missing_extra
from qnet.programs.role import own_traceback
from qnet.programs.running import scenario_for
from qnet.programs.stand_ins import MissingAttribute, MissingName

from .app_notes import note_poor_pairs, note_sampled_state
from .launching import conclude, with_faults
from .options import LaunchOptions, print_json, raise_if_unsound, until_interrupted
from .streams import note


def run_script(
    path: Path,
    arguments: Sequence[str],
    launch: LaunchOptions,
    overrides: dict[str, Any],
    *,
    enter: bool,
    nodes: dict[str, str],
    network: str | None,
    fidelity: float | None,
    rate: float | None,
    **launching: Any,
) -> None:
    """With `enter`, the script runs in its own folder. `launching` has keywords of `Emulation`."""
    if not has_netqasm():
        raise missing_extra(path)
    from qnet.programs.squidasm.script import EARLIER, RunFolder, Script

    if network is None and (nodes or fidelity is not None or rate is not None):
        raise InputError("--role, --fidelity and --rate need --scenario; without it the script's configuration holds")
    scenario = network and scenario_for(App(path.parent, {}, network), overrides, note)
    if scenario:
        note(f"{network} is the network; of the script's configuration only the names of the stacks are used")
    script = Script(
        path.absolute() if enter else path,
        RunFolder(launch.out, path.resolve().parent.name if enter else path.stem, overwrite=launch.overwrite),
        note,
        until_interrupted,
        lambda scenario, roles: with_faults(scenario, launch, roles),
        scenario or None,
        nodes,
        *checked_terms(fidelity, rate),
        {key: value for key, value in overrides.items() if not scenario or key == "formalism"},
        launching,
    )
    failure: BaseException | None = None
    with chdir(path.parent if enter else "."), redirect_stdout(sys.stderr if launch.json else sys.stdout):
        try:
            script.execute(arguments)
        except BrokenPipeError:
            raise
        except SystemExit as error:
            failure = error if error.code else None
        except Exception as error:
            failure = error
    sys.stdout.flush()
    if script.inspected:
        note_sampled_state(script.inspected, "num_times")
    if script.summaries:
        if (runs := len(script.summaries)) > 1:
            note(f"the script made {runs} runs; its folder has the last, and the others in {EARLIER}/")
        # The table of demands is of little use on a script's own links, which have just the rate that it asks for.
        with suppress(RunError), redirect_stdout(sys.stdout if launch.json else sys.stderr):
            latest = script.summaries[-1] | {"runs": runs}
            if launch.fault and not script.summaries[-1]["faults"]:
                note(f"no fault began before the run ended, at {script.summaries[-1]['emulated_seconds']:g} s")
            note_poor_pairs(script.summaries[-1]["demands"])
            if scenario or launch.json or launch.fault or launch.expect:
                conclude(latest, script.folder.shown, launch.json)
            else:
                note(f"the run is in {script.folder.shown}")
    elif launch.json and not failure:
        print_json({"runs": 0})
    if failure:
        raise _explained(failure, path) from None
    for summary in script.summaries:  # run() has raised each one's error, and the script may have caught it
        raise_if_unsound(summary | {"error": None})


def _explained(error: BaseException, path: Path) -> BaseException:
    if isinstance(error, SystemExit | ProgramError):
        return error
    if isinstance(error, DemandError):
        return RunError(f"{path} cannot get pairs: {error}")
    if isinstance(error, InputError | MissingName | MissingAttribute):
        places = [line.strip() for line in own_traceback(error).splitlines() if line.startswith("  File ")]
        places = [place for place in places if sysconfig.get_path("stdlib") not in place]
        return InputError(*str(error).splitlines(), *(f"at {place.removeprefix('File ')}" for place in places[-1:]))
    print(own_traceback(error), file=sys.stderr)
    return SystemExit(1)
