"""Who gets in over TCP, and what each may say and hear. Every frame is checked against its key's entry."""

import time
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from qnet.errors import InputError
from qnet.logs import Log
from qnet.wire import frames as f
from qnet.wire.sockets import MALFORMED

from ..address import Address
from .curve import CurveServer
from .keys import ALLOW_LIST, BUS_KEY, Holder, Right, read_allow_list, read_key
from .streams import ClientStreams

_NEEDS: dict[type, tuple[Right, str]] = {
    f.GetStatus: ("status", "see the status"),
    f.SetTap: ("tap", "tap"),
    f.GetSchedule: ("tap", "see the schedule"),
    f.Inject: ("inject", "inject faults"),
    f.Heal: ("inject", "heal faults"),
    f.Stop: ("inject", "stop the run"),
}
_QUIET = 5.0  # seconds in which a refusal is not logged again
_MOST_REFUSALS = 100  # different ones in that time


class AccessControl:
    """The bus's TCP socket, with the checks on it. Without keys it only listens on loopback, and allows everything."""

    def __init__(self, address: Address, keys: Path | None) -> None:
        self._folder, self._holders, self._stamp = keys, dict[str, Holder](), self._stamp_of(keys)
        self.bound = bound = address.resolved()
        key = None
        if keys:
            key = read_key(keys / BUS_KEY)
            if key.role != "bus":
                raise InputError(f"{keys / BUS_KEY}: this is the key of {key.role} {key.name}, not of the bus")
            self._holders = {holder.public: holder for holder in read_allow_list(keys)}
        elif not bound.is_loopback:
            raise InputError(
                f"{address} is open to other hosts, so it needs keys: make them with `qnet keys`, and give --keys DIR"
            )
        self._refused: dict[tuple[str, str], float] = {}
        self.log: Log
        self.on_process: Callable[[bytes, str, f.Join | f.ReliableOutput], None]
        self.on_client: Callable[[Hashable, Callable[[f.Frame], bool], f.FromClient], None]
        self.socket = CurveServer(bound, key, self._on_frame, self._admits, self._on_failed_handshake)
        self.streams = ClientStreams(self.socket.send)

    def reload(self) -> None:
        """Follow the allow-list's file. One that cannot be read changes nothing."""
        if self._folder and (stamp := self._stamp_of(self._folder)) != self._stamp:
            self._stamp = stamp
            try:
                self._holders = {holder.public: holder for holder in read_allow_list(self._folder)}
            except InputError as error:
                self.log.warning("allow_list_kept", reason=str(error))
            else:
                self.log.info("allow_list_read", keys=len(self._holders))

    def log_refusal(self, who: str, reason: str) -> None:
        now = time.monotonic()
        self._refused = {refusal: at for refusal, at in self._refused.items() if now - at < _QUIET}
        if (who, reason) not in self._refused and len(self._refused) < _MOST_REFUSALS:
            self._refused[who, reason] = now
            self.log.warning("refused", who=who[:300], reason=reason[:500])

    @staticmethod
    def _stamp_of(folder: Path | None) -> tuple[int, int] | None:
        try:
            status = (folder / ALLOW_LIST).stat() if folder else None
        except OSError:
            return None
        return status and (status.st_ino, status.st_ctime_ns)

    def _admits(self, public: str, host: str) -> bool:
        self.reload()
        if public not in self._holders:
            self.log_refusal(host, f"the key {public} is not on the allow-list")
        return public in self._holders

    def _on_failed_handshake(self) -> None:
        cause = "it has no key, or one for another bus" if self._folder else "it has a key, and this bus has none"
        self.log_refusal("a connection", f"the handshake failed: {cause}, or it is not qnet")

    def _on_frame(self, identity: bytes, frame: f.ToBus) -> None:
        send = partial(self.socket.send, identity)
        if not self._passes(frame, send):
            return
        if isinstance(frame, f.Join | f.ReliableOutput):
            self.on_process(identity, self.socket.host, frame)
        elif isinstance(frame, f.Numbered | f.Receipt):
            self._on_stream_frame(identity, frame)
        elif not isinstance(frame, f.Output):
            self.on_client(identity, partial(self._tell_client, send, self.socket.public), frame)

    def _on_stream_frame(self, identity: bytes, outer: f.Numbered | f.Receipt) -> None:
        public = self.socket.public
        if (data := self.streams.receive(identity, public, outer)) is None:
            return
        try:
            frame = f.decode_from_client(data)
        except MALFORMED:
            self.socket.on_malformed()
            return
        send = partial(self.streams.send, (public, outer.stream))
        if self._passes(frame, send):
            self.on_client((public, outer.stream), partial(self._tell_client, send, public), frame)

    def _passes(self, frame: f.ToBus, send: Callable[[f.Frame], bool]) -> bool:
        """A frame that is refused is logged and answered."""
        holder, host = self._holders.get(self.socket.public), self.socket.host
        if reason := self._reason_to_refuse(holder, frame):
            self.log_refusal(f"{holder} at {host}" if holder else host, reason)
            only_this = holder and holder.role == "client"
            send(f.Return(frame.id, 0, error=reason) if only_this and isinstance(frame, f.Call) else f.Denied(reason))
        return not reason

    def _reason_to_refuse(self, holder: Holder | None, frame: f.ToBus) -> str:
        if isinstance(frame, f.Hello | f.Join) and (mismatch := f.version_mismatch(frame.version)):
            return mismatch
        if not self._folder:
            return ""
        if holder is None:
            return "this key has been taken off the allow-list"
        if isinstance(frame, f.Join):
            claimed = frame.role, frame.name
            return (
                "" if claimed == (holder.role, holder.name) else f"the key of {holder} is not for {' '.join(claimed)}"
            )
        if isinstance(frame, f.ReliableOutput):
            return ""  # it only counts on a connection that has joined
        if holder.role != "client":
            return f"the key of {holder} is not for a client"
        if isinstance(frame, f.Post):
            elsewhere = [send.receiver for send in frame.sends if send.receiver not in holder.at]
            return f"the key of {holder} may not be an application at {elsewhere[0]}" if elsewhere else ""
        right, action = _NEEDS.get(type(frame), (None, ""))
        if right and not holder.may(right):
            return f"the key of {holder} may not {action}: it lacks the right {right!r}"
        return ""

    def _tell_client(self, send: Callable[[f.Frame], bool], public: str, frame: f.Frame) -> bool:
        if self._folder:
            holder = self._holders.get(public)
            if holder is None or (isinstance(frame, f.Records) and not holder.may("tap")):
                return False
            if isinstance(frame, f.Attached) and not holder.may("status"):
                frame = replace(frame, folder="")
            elif isinstance(frame, f.Ended) and not holder.may("status"):
                error = frame.summary["error"] and "the run broke"
                frame = f.Ended({"emulated_seconds": frame.summary["emulated_seconds"], "error": error}, 0)
        return send(frame)
