"""SquidASM's configuration classes. They only hold values, which are checked when `run` reads them."""

import copy
import sys
from pathlib import Path
from typing import Any, ClassVar, Self

from qnet.errors import InputError
from qnet.files.topologies.formats.squidasm import CLINKS, DEVICES, LINKS
from qnet.text import did_you_mean

from ..app import read_table

Table = dict[str, Any]


class Config:
    """Like SquidASM's, it ignores an unknown key when it is made, and refuses one that is assigned later."""

    _DEFAULTS: ClassVar[Table] = {}
    _PARTS: ClassVar[dict[str, type["Config"]]] = {}  # the class of each list's items
    _source = "the configuration"  # for errors

    def __init__(self, **values: Any) -> None:
        vars(self).update(self._DEFAULTS | values)
        for key, part in self._PARTS.items():
            if isinstance(items := values.get(key), list | tuple):
                vars(self)[key] = [part(**_with_text_keys(item)) if isinstance(item, dict) else item for item in items]

    def __setattr__(self, key: str, value: Any) -> None:
        if key not in self._DEFAULTS:
            raise ValueError(f"{type(self).__name__} has no field {key!r}{did_you_mean(key, self._DEFAULTS)}")
        vars(self)[key] = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and self.dict() == other.dict()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={getattr(self, key)!r}' for key in self._DEFAULTS)})"

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """A relative path may also be one in the script's folder."""
        found = next((each for each in (Path(path), Path(sys.path[0], path)) if each.exists()), None)
        if found is None:
            raise FileNotFoundError(2, "No such file or directory", str(path))
        table = read_table(found)
        if not table.keys() & cls._DEFAULTS:
            raise InputError(
                f"{found}: it has none of the keys of a {cls.__name__}, such as {next(iter(cls._DEFAULTS))}"
            )
        config = cls(**table)
        vars(config)["_source"] = str(found)
        return config

    def copy(self, *, update: Table | None = None, deep: bool = False) -> Self:
        other = copy.deepcopy(self) if deep else copy.copy(self)
        vars(other).update(update or {})
        return other

    def dict(self) -> Table:
        return {key: _plain(value) for key, value in vars(self).items() if key != "_source"}

    model_copy, model_dump = copy, dict


def _with_text_keys(table: dict[Any, Any]) -> Table:
    return {str(key): value for key, value in table.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.dict() if isinstance(value, Config) else value


class _DeviceConfig(Config):
    @classmethod
    def perfect_config(cls, num_qubits: int = 100) -> Self:
        """Without noise, and with gates that take no time."""
        return cls(**{key: num_qubits if key.startswith("num_") else 0 for key in cls._DEFAULTS})


class GenericQDeviceConfig(_DeviceConfig):
    _DEFAULTS = DEVICES["generic"]


class NVQDeviceConfig(_DeviceConfig):
    _DEFAULTS = DEVICES["nv"]


class PerfectLinkConfig(Config):
    _DEFAULTS = LINKS["perfect"]


class DepolariseLinkConfig(Config):
    _DEFAULTS = LINKS["depolarise"]


class HeraldedLinkConfig(Config):
    _DEFAULTS = LINKS["heralded"]


class InstantCLinkConfig(Config):
    _DEFAULTS = CLINKS["instant"]


class DefaultCLinkConfig(Config):
    _DEFAULTS = CLINKS["default"]


class StackConfig(Config):
    _DEFAULTS = dict.fromkeys(("name", "qdevice_typ", "qdevice_cfg"))

    @classmethod
    def perfect_generic_config(cls, name: str) -> Self:
        return cls(name=name, qdevice_typ="generic", qdevice_cfg=GenericQDeviceConfig.perfect_config())


class LinkConfig(Config):
    _DEFAULTS = dict.fromkeys(("stack1", "stack2", "typ", "cfg"))
    _PERFECT = "perfect"

    @classmethod
    def perfect_config(cls, stack1: str, stack2: str) -> Self:
        return cls(stack1=stack1, stack2=stack2, typ=cls._PERFECT)


class CLinkConfig(LinkConfig):
    _PERFECT = "instant"


class StackNetworkConfig(Config):
    _PARTS: ClassVar[dict[str, type[Config]]] = {"stacks": StackConfig, "links": LinkConfig, "clinks": CLinkConfig}
    _DEFAULTS = dict.fromkeys(_PARTS)
