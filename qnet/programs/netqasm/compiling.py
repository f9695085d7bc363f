"""Three steps of the SDK's compiler take longer with every pair that came before. These do the same in linear time."""

from collections import Counter
from typing import Any

from netqasm.lang.ir import BranchLabel
from netqasm.lang.parsing import text


class Labels:
    """Names branches as the SDK does, which tries every name that it has given before."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def new_label(self, start_with: str = "") -> str:
        self._counts[start_with] += 1
        return f"{start_with}{self._counts[start_with] - 1 or ''}"


def speed_up(builder: Any) -> None:
    builder._label_mgr = Labels()
    # For each loop the builder takes out all its commands and puts them back, one at a time.
    builder.subrt_add_pending_commands = lambda commands: builder._pending_commands.extend(commands)
    text._assign_branch_labels = _assign_branch_labels


def _assign_branch_labels(subroutine: Any) -> None:
    commands: list[Any] = []
    lines: dict[str, int] = {}
    for command in subroutine.commands:
        if not isinstance(command, BranchLabel):
            commands.append(command)
        elif command.name in lines:
            raise text.NetQASMSyntaxError(f"the label {command.name} is used twice")
        else:
            lines[command.name] = len(commands)
    subroutine.commands = commands
    text._update_labels(subroutine, lines)
