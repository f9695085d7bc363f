"""Hardware in a file: a profile's name, or a table of `base` and the values that differ.

Such tables stack: the topology's, the scenario's, then a node's or link's own. One with `base` starts afresh.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from decimal import Decimal
from math import degrees
from pathlib import Path
from typing import Any, TypeVar

from qnet.model import PROFILES, LinkHardware, NodeHardware
from qnet.model.hardware import Profile

from .parsing.limits import FORMAT
from .parsing.locations import Located, Location, shown
from .parsing.plugin_names import PluginName
from .parsing.tables import Keys, Reader, Table
from .parsing.values import PROBABILITY, SPAN, TIME, TIME_UNITS, Choice, Invalid, Number, boolean, fold

DEFAULT_PROFILE = "nv"
CAPABILITY_INPUTS = (
    "visibility", "detection", "loss_db_per_km", "scheme", "modes", "dark_counts", "bright_state", "phase_noise",
    "double_excitation",
)  # fmt: skip

Hardware = TypeVar("Hardware", NodeHardware, LinkHardware)

_PROGRAM_TIMES = ("init_time", "single_qubit_gate_time", "two_qubit_gate_time", "measure_time")
_PROGRAM_ERRORS = ("init_error", "single_qubit_gate_error")
_DECAY = Number(0, units=TIME_UNITS, above=True, endless=True)
_NODE: dict[str, Reader] = {
    **dict.fromkeys(("storage_t1", "storage_t2", "comm_t1", "comm_t2"), _DECAY),
    "dephasing_attempts": Number(0, above=True, endless=True),
    **dict.fromkeys(("gate_error", "move_error", "readout_error_0", "readout_error_1"), PROBABILITY),
    **dict.fromkeys(("swap_time", "distill_time", "move_time"), TIME),
    **dict.fromkeys(_PROGRAM_TIMES, TIME),
    **dict.fromkeys(_PROGRAM_ERRORS, PROBABILITY),
    "gate_noise": Choice("joint", "independent"),
    "exclusive": boolean,
    "distillation": Choice("bbpssw", "dejmps"),
    "swap_success": replace(PROBABILITY, above=True),
    "device": lambda value, _: (
        None if isinstance(value, str) and fold(value) == "none" else PluginName("device")(value)
    ),
}
_LINK: dict[str, Reader] = {
    "heralding": Choice("certain", "geometric"),
    "attempt_overhead": replace(SPAN, low=1e-9, above=False),
    "visibility": PROBABILITY,
    "detection": replace(PROBABILITY, above=True),
    "loss_db_per_km": Number(0),
    "scheme": Choice("single-click", "double-click"),
    "modes": Number(1, 10**9, whole=True),
    "dark_counts": replace(PROBABILITY, high=0.01),
    "bright_state": replace(PROBABILITY, high=0.5, above=True, endless=True),
    "preparation_time": TIME,
    "phase_noise": Number(0, 360, dict.fromkeys(("°", "deg", "degrees"), Decimal(1)) | {"rad": Decimal(degrees(1))}),
    "double_excitation": PROBABILITY,
}
_FORMAT_1_PROFILES = ("ideal", "nv", "nv-2019")  # the others came later
_PERFECT_PROGRAMS = dict.fromkeys((*_PROGRAM_TIMES, *_PROGRAM_ERRORS), 0.0)
_CORRECTED_IN_FORMAT_3 = ("nv-2019", "nv-baseline", "ion-baseline")
# A file means the profiles of its own format. Each format lists the values that it had and the next one changed.
_EARLIER_VALUES: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "nv-2019": {
            "gate_noise": "joint",
            "move_error": 0.02,
            "attempt_overhead": 3.5e-6,
            "detection": 2.216e-3,
            "loss_db_per_km": 0.2,
            "dark_counts": 0.0,
            "phase_noise": 0.0,
            "double_excitation": 0.0,
        },
        "nv-baseline": {"gate_noise": "joint", "move_error": 0.06, "scheme": "single-click", **_PERFECT_PROGRAMS},
        "ion-baseline": {"gate_noise": "joint", **_PERFECT_PROGRAMS},
        "ion-projected": _PERFECT_PROGRAMS,
    },
    1: {name: {"attempt_overhead": 10e-6, "detection": 2.35e-3, "loss_db_per_km": 0.03} for name in _FORMAT_1_PROFILES},
}


def _reader(readers: Mapping[str, Reader], foreign: Iterable[str] = (), owner: str = "") -> Reader:
    keys = Keys({"base": Choice(*PROFILES), **readers})
    misplaced = {fold(key) for key in foreign}

    def read(raw: Any, location: Location) -> Table:
        if isinstance(raw, str):
            raw = {"base": Located(raw, location)}
        if not isinstance(raw, Mapping):
            raise Invalid(f"must be one of {', '.join(PROFILES)}, or a table, not {shown(raw)}")
        for key in raw:
            if fold(str(key)) in misplaced:
                at = raw[key].location if isinstance(raw[key], Located) else location.at(key)
                at.problem(f"belongs to the hardware of a {owner}")
        return keys({key: value for key, value in raw.items() if fold(str(key)) not in misplaced}, location)

    return read


read_hardware = _reader(_NODE | _LINK)
read_node_hardware = _reader(_NODE, _LINK, "link")
read_link_hardware = _reader(_LINK, _NODE, "node")


def profiles_of(version: int) -> dict[str, Profile]:
    """The profiles that a file of this format can name, as it means them."""
    return {
        name: Profile(profile_part(name, NodeHardware(), version), profile_part(name, LinkHardware(), version))
        for name in (_FORMAT_1_PROFILES if version == 1 else PROFILES)
    }


def profile_part(profile: str, like: Hardware, version: int | None = None) -> Hardware:
    """A profile's node or link, as a file of this format means it."""
    part: Hardware = getattr(PROFILES[profile], "node" if isinstance(like, NodeHardware) else "link")
    for earlier in range(FORMAT - 1, (version or FORMAT) - 1, -1):
        values = _EARLIER_VALUES[earlier].get(profile, {})
        part = replace(part, **{key: value for key, value in values.items() if hasattr(part, key)})
    return part


def note_corrected_profile(layer: Table) -> None:
    """Say which figures a file gets, if it names a profile that format 3 corrected and does not ask for that format."""
    profile, version, at = layer.get("base"), layer.get("format"), layer.at("base")
    if profile not in _CORRECTED_IN_FORMAT_3 or layer.keys() >= {
        "gate_error",
        "detection",
    }:  # a stored run gives every value
        return
    if version is None and at.origin.syntax and Path(at.origin.label).suffix:  # a file, and not a built-in
        at.note(f"{profile} has its source's figures since format 3; write format = 2 for those that it had before")
    elif version and version < 3:
        at.note(f"in format {version}, {profile} departs from its source; write format = 3 for the source's figures")


def stack(hardware: Hardware, layers: Iterable[Table]) -> Hardware:
    """`hardware` with each layer laid over it."""
    own = _NODE if isinstance(hardware, NodeHardware) else _LINK
    locations: dict[str, Location] = {}
    for layer in layers:
        if "base" in layer:
            hardware, locations = profile_part(layer["base"], hardware, layer.get("format")), {}
        hardware = replace(hardware, **{key: value for key, value in layer.items() if key in own})
        locations |= layer.locations
    for kind in ("storage", "comm"):
        location = locations.get(f"{kind}_t2") or locations.get(f"{kind}_t1")
        t1, t2 = getattr(hardware, f"{kind}_t1", None), getattr(hardware, f"{kind}_t2", None)
        if location and t1 and t2 and t2 > 2 * t1:
            location.problem(f"T2 can be at most twice T1, but {kind}_t2 is {t2:g} s and {kind}_t1 is {t1:g} s")
    return hardware
