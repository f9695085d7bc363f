"""Declaring a field of the model as a key, so that files, flags, forms and the manual need no list of their own."""

import math
import re
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, Literal, get_args, get_type_hints

Quantity = Literal["text", "end node", "choice", "count", "fidelity", "rate", "seconds", "variance"]

_UNITS = {"rate": "pairs/s", "seconds": "s", "variance": "s²"}


@dataclass(frozen=True)
class Key:
    """Goes in a field's `Annotated` type. `declared_keys` fills in the last three values from the field itself."""

    quantity: Quantity
    meaning: str  # whole sentences, in Markdown whose links start from docs/reference
    least: float = 0
    most: float = math.inf
    above: bool = False  # `least` itself is out of range
    endless: bool = False  # it may be written as "none" or "forever"
    words: tuple[str, ...] = ()  # what it may be in place of a number
    otherwise: str = ""  # what applies if it is left out, where the field's default does not say that
    example: str = ""  # a value in TOML, for the scenario that `qnet init` writes
    flag: bool = False  # `qnet request` has an option for it, and the live page accepts it
    label: str = ""  # the live page's form has a field with this label
    shared: bool = False  # `generate` takes a value for every demand, or a list to draw from
    default: Any = None
    required: bool = False
    choices: tuple[str, ...] = ()

    @property
    def unit(self) -> str:
        return _UNITS.get(self.quantity, "")

    @property
    def plain_meaning(self) -> str:
        """The meaning without Markdown."""
        return re.sub(r"\[(.*?)\]\(.*?\)", r"\1", self.meaning).replace("`", "")

    def is_possible(self, value: object) -> bool:
        """Whether code can compute with this value. A file's reader holds it to the narrower range."""
        if not isinstance(value, int | float):
            return True
        positive = self.above or self.least > 0
        return math.isfinite(value) and (value > 0 if positive else value >= self.least)


def declared_keys(model: Any) -> dict[str, Key]:
    """The keys of a dataclass whose fields are all annotated with one."""
    hints, keys = get_type_hints(model, include_extras=True), {}
    for field in fields(model):
        kind, key = get_args(hints[field.name])
        given = field.default is not MISSING
        keys[field.name] = replace(
            key,
            default=field.default if given else None,
            required=not (given or key.otherwise),
            choices=get_args(kind) if key.quantity == "choice" else (),
        )
    return keys
