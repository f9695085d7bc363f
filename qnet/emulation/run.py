"""One run as the bus holds it, whatever keeps the time."""

import asyncio
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from qnet.auditing.summary import Summary, summarize
from qnet.bus.broker import Broker
from qnet.bus.injector import Injector
from qnet.bus.program_qubits import ProgramQubits
from qnet.bus.stations import Stations
from qnet.bus.supervisor import ProcessAction, Supervisor
from qnet.errors import InputError
from qnet.exhaustion import cannot_write, full_disk
from qnet.logs import Log
from qnet.model import Demand, Fault, Scenario
from qnet.model.control import NO_CONTROLLER, names_controller
from qnet.model.expectation import with_expectations
from qnet.model.fault import FIBRE_FAULTS
from qnet.model.scenario import CONTROLLER
from qnet.text import encodable
from qnet.trace.file import FORMAT, Header
from qnet.wire.codec import Undecodable, decode
from qnet.wire.events import Discarded, RunEnded
from qnet.wire.frames import Start
from qnet.wire.messages import Heartbeat
from qnet.wire.operations import Claim
from qnet.wire.timing import SECOND, nanoseconds
from qnet.wire.wall_clock import WallClock

from .applications import Applications
from .configs import Configs
from .folder import SUMMARY, write_json, write_scenario
from .pacer import Pacer
from .process_group import ProcessGroup
from .recorder import Recorder
from .spec import RunSpec, check_speed

_MICROSECOND = 1000


class Run:
    """The state of a run: its broker, recorder, processes and emulated time."""

    shared_clock = True  # its processes read one machine's clock

    def __init__(self, spec: RunSpec, group: ProcessGroup, log: Log) -> None:
        self.spec, self.group, self.log, scenario = spec, group, log, spec.scenario
        self._configs = Configs(spec, shared_clock=self.shared_clock)
        self.timing = self._configs.timing
        self.pacer = Pacer(spec.speed if spec.clock == "realtime" else None)
        self._header = Header(FORMAT, spec.clock, scenario, plugins=spec.plugins)
        self.recorder = Recorder(Path(spec.folder), self._header, log)
        self.bus = Broker(scenario, self.timing, self.recorder, lockstep=not spec.free_running)
        self.injector = Injector(
            scenario.faults, scenario.seed, scenario.topology, distributed=scenario.settings.distributed
        )
        program_qubits = ProgramQubits(self.bus, scenario)
        self.supervisor = Supervisor(self.bus, self.injector, program_qubits.lose)
        takers = {Claim.TYPE: Stations(self.bus, scenario.topology).receive}
        self.bus.on_own_mail = lambda node, send, now: takers.get(send.type, program_qubits.receive)(node, send, now)
        self.applications = Applications(scenario, self.bus, self.recorder.auditor.tallies)
        self.names = (*([] if scenario.settings.distributed else [CONTROLLER]), *scenario.topology.node)
        self._actions = {
            ProcessAction.START: group.start,
            ProcessAction.KILL: group.kill,
            ProcessAction.PAUSE: group.pause,
            ProcessAction.RESUME: group.resume,
        }

        self.end = None if scenario.duration is None else nanoseconds(scenario.duration)
        self.wall: WallClock | None = None
        self.wakeup = asyncio.Event()  # set when the driver has something to look at
        self.stopping = False
        self.error: str | None = None
        self.recorder.on_failure = self.stop
        self.on_overload: Callable[[str], object] = lambda text: None
        self._began_at: float | None = None
        self._external_parts: dict[str, None] = {}
        self.note_external(spec.external.commands)

    @property
    def now(self) -> int:
        return self.bus.now

    @now.setter
    def now(self, time: int) -> None:
        self.bus.now = time

    async def start_processes(self) -> None:
        for name in self.names:
            self.group.start(name)
        await self.group.until_ready()
        self._began_at = time.time()

    def configure_ready(self) -> None:
        """Give the processes that have become ready their configuration."""
        for name in self.group.arrivals():
            config = self._configs.of(name, self.injector.condition(name), outside=not self.shared_clock)
            self.group.begin(name, Start(config, self.now, self.wall))
            self.supervisor.join(name, self.now)
            if self.bus.endpoints[name].paused:
                self.group.pause(name)

    def note_external(self, parts: Iterable[str]) -> None:
        """Outside programs play these parts of the run."""
        self._external_parts |= dict.fromkeys(parts)
        if CONTROLLER in self._external_parts and not self.bus.complete_controller_output:
            from qnet.external.controller_events import ControllerEvents

            events = ControllerEvents(self.spec.scenario.settings.slot, self._terms_of, self.stop)
            self.bus.complete_controller_output = events.add_to

    def apply_faults(self) -> None:
        for action, name in self.supervisor.apply_faults(self.now):
            if name in self.names:
                self._actions[action](name)

    def inject(self, fault: Fault) -> dict[str, Any]:
        topology = self.spec.scenario.topology
        if self.spec.scenario.settings.distributed and names_controller(fault):
            raise InputError(f"{fault}: {NO_CONTROLLER}")
        named = (*fault.nodes, *(fault.link or ()), *([fault.node] if fault.node else []))
        if any(name not in self.names for name in named) or (
            fault.link and fault.kind in FIBRE_FAULTS and fault.link[1] not in topology.adjacent.get(fault.link[0], ())
        ):
            raise InputError(f"{fault}: this run has no such node or link")
        if fault.kind == "device" or fault.station:  # the client may not know the plug-in or the station
            from qnet.files import parse_fault

            fault = parse_fault(fault, topology)
        soonest = self._next_instant() / SECOND
        if fault.kind == "maintenance":  # one without a time still to come leaves the controller time to prepare
            at = fault.at if fault.at > soonest else (self.now // self.timing.period + 3) * self.timing.period / SECOND
            fault = replace(fault, at=at, announced=max(fault.announced, soonest))
        self.wakeup.set()
        return self.injector.add(replace(fault, at=max(fault.at, soonest))).described()

    def heal(self, fault_id: int | None) -> list[dict[str, Any]]:
        healed = self.injector.heal_by_id(fault_id, self._next_instant())
        self.wakeup.set()
        return [injection.described() for injection in healed]

    def pace(self, *, paused: bool, speed: float | None) -> None:
        if not self.shared_clock:
            raise InputError("a run across hosts cannot be paused, stepped or given another speed")
        if self.spec.free_running:
            raise InputError(
                f"with --overload {self.spec.overload} the clock runs free; "
                "to pause or step a run, or to change its speed, start it with --overload slow"
            )
        if speed is not None:
            check_speed(speed)
        elif self.spec.clock == "realtime":
            raise InputError("the real-time clock needs a speed: a factor above 0")
        self.pacer.paused, self.pacer.speed = paused, speed
        self.pacer.restart(self.now)

    def count_malformed_frame(self) -> None:
        """Its sender and type are unknown, since it could not be decoded."""
        if not self.stopping:
            self.bus.send_own("", Discarded("", "frame", "malformed"), self.now)

    def stop(self, error: str | None = None) -> None:
        self.stopping, self.error = True, self.error or (error and encodable(error))
        self.wakeup.set()

    def summary(self) -> Summary:
        self.recorder.flush()
        summary = summarize(self._header, self.recorder.auditor, self.now, self.recorder.trace.digest, self.error)
        if self._began_at is not None:
            summary["wall_seconds"] = round(time.time() - self._began_at, 3)
            summary["startup_seconds"] = round(self._began_at - self.spec.launched_at, 3)
        summary |= {"slowed_seconds": round(self.pacer.slowed_seconds, 3)}
        return with_expectations(summary, self.spec.scenario.expect)

    def status(self) -> Summary:
        """The summary so far, with the state of the clock and of every process and fault."""
        faults = [injection.described() for injection in self.injector.injections]
        return self.summary() | {
            "processes": [self._process_status(name) for name in self.names],
            "injected": faults,
            "paused": self.pacer.paused,
            "speed": self.pacer.speed,
            "can_pause": not self.spec.free_running,
        }

    def finish(self) -> Summary:
        self.stopping, folder = True, Path(self.spec.folder)
        self.recorder.flush(whole=False)
        if self.error and not self.recorder.failed:
            self.error = encodable(full_disk(folder)) or self.error
        if self.error is None:
            self.bus.send_own("", RunEnded(), self.now)
        else:
            self.log.error("broke", error=self.error)
        self.group.close()
        self.recorder.close()
        summary = self.summary()
        try:
            write_json(folder / SUMMARY, summary)
            if (repeat := self._replay_scenario()) != self.spec.scenario:
                write_scenario(folder, repeat)
        except OSError as error:
            self.stop(str(cannot_write(error.filename, error)))
        return summary | {"error": self.error}

    def _terms_of(self, demand: str) -> Demand | None:
        self.recorder.flush(whole=False)
        tally = self.recorder.auditor.tallies.get(demand)
        return tally.terms if tally else None

    def _next_instant(self) -> int:
        """The earliest time for a new fault: faults act first at their time, and what was due now has happened."""
        return (self.now // _MICROSECOND + 1) * _MICROSECOND

    def _replay_scenario(self) -> Scenario:
        """The scenario with what was done by hand: faults, healing, applications and an early stop."""
        scenario = self.applications.added_to(self.spec.scenario)
        faults = self.injector.for_replay()
        duration = self.now / SECOND if self.now and self.now != self.end and not self.error else scenario.duration
        return replace(scenario, faults=faults, duration=duration, needs_external=tuple(self._external_parts))

    def _process_status(self, name: str) -> dict[str, Any]:
        status = {"name": name, "state": self.bus.state(name), "epoch": None, "offset": None, "round_trip": None}
        try:
            beat = decode(Heartbeat.TYPE, self.recorder.heartbeats.get(name, b""))
        except Undecodable:
            return status
        assert isinstance(beat, Heartbeat)
        return status | {"epoch": beat.epoch, "offset": beat.offset / SECOND, "round_trip": beat.round_trip / SECOND}
