"""The physical layer: the built-in device, or a `device` plug-in whose mistakes are reported under its name."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, cast

from qnet.model import NodeHardware
from qnet.physics.device import EmulatedDevice
from qnet.physics.pair_history import NoiseReporter
from qnet.physics.sequencer import Sequencer
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.operations import Done

from .device import Device


def _are_capabilities(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(each, tuple) and len(each) == 2 for each in value)


_BIT = "0 or 1", lambda value: isinstance(value, int) and value in (0, 1)
_TRUTH = "True or False", _BIT[1]
# What each method must return. A forgotten `return` would otherwise look like hardware that never works.
_RESULTS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "inspect": ("a NodeHardware", lambda value: isinstance(value, NodeHardware)),
    "clock": ("whole nanoseconds", lambda value: isinstance(value, int)),
    "probe": ("a tuple of (fidelity, rate) tuples", _are_capabilities),
    "calibrating": _TRUTH,
    "poll": ("a Done, or None", lambda value: value is None or isinstance(value, Done)),
    "entangle": _TRUTH,
    "time_to_herald": ("whole nanoseconds, or None", lambda value: value is None or isinstance(value, Integral)),
    "swap": ("0 to 3, or None", lambda value: value is None or (isinstance(value, int) and 0 <= value <= 3)),
    "distill": _BIT,
    "measure_directly": _BIT,
    "measure_kept": _BIT,
}
# Their results go into messages, which may not carry True or a numpy number for an int.
_WHOLE = ("swap", "distill", "measure_directly", "measure_kept", "time_to_herald")


def make_device(config: NodeConfig, outbox: Outbox, boot: int) -> Device:
    """A plug-in is either a `Device` itself, or has the methods of `EmulatedDevice`, which a sequencer then calls."""
    if config.node.hardware.device is None:
        return _sequenced(EmulatedDevice(config, outbox, boot), config, outbox)
    plugin = _CheckedDevice(config.node.hardware.device, config, outbox, boot)
    if hasattr(plugin, "submit"):
        plugin.require(["due", *_methods(Device)], "qnet/node/device.py describes them")
        return cast("Device", plugin)
    hooks = [name for name in _methods(EmulatedDevice) if name not in ("apply", "move")]  # only packets need `move`
    plugin.require(hooks, "a subclass of qnet.EmulatedDevice has them all")
    return _sequenced(cast("EmulatedDevice", plugin), config, outbox)


def _sequenced(device: EmulatedDevice, config: NodeConfig, outbox: Outbox) -> Device:
    if config.formalism == "dm" and hasattr(device, "memory"):
        device = cast("EmulatedDevice", NoiseReporter(device, config.node.name, outbox))
    return Sequencer(device, config, outbox)


def _methods(kind: type) -> list[str]:
    return [name for name, member in vars(kind).items() if name[0] != "_" and callable(member)]


class _CheckedDevice:
    """Passes every call on to a plug-in's device, and checks what comes back."""

    def __init__(self, name: str, config: NodeConfig, outbox: Outbox, boot: int) -> None:
        from qnet.plugins import find  # a node without a plug-in stays lean

        self._plugin = find("device", name)
        self._device = self._plugin(config, outbox, boot)

    def require(self, names: list[str], remedy: str) -> None:
        if missing := [name for name in names if not hasattr(self._device, name)]:
            raise self._plugin.error(f"lacks {', '.join(missing)}; {remedy}")

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._device, name)
        if callable(found):
            found = vars(self)[name] = partial(self._call, name, found)
        return found

    def _call(self, name: str, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        result = self._plugin.call(partial(method, **keywords) if keywords else method, *arguments)
        if name in _RESULTS and not _RESULTS[name][1](result):
            raise self._plugin.error(f"returned {result!r} from {name}, not {_RESULTS[name][0]}")
        return int(result) if name in _WHOLE and result is not None else result
