"""Calls to an etcd cluster's JSON gateway. The client, etcd3gw, knows one member; this tries each in turn."""

import os
import re
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qnet.controller.store import Deposed
from qnet.errors import InputError
from qnet.installation import install_command

from .etcd_causes import cause_of, cause_of_missing_page

_TIMEOUT = 0.6  # for one member's answer; a lease outlasts two members that give none
_LOGIN_TIMEOUT = 1.5  # etcd checks a password slowly, on purpose
_POLL = 0.1
_STALE_TOKEN = re.compile("invalid auth token|revision of auth store is old")
_PASSWORD_VARIABLE = "QNET_ETCD_PASSWORD"
_ENDPOINT = re.compile(r"(?:(https?)://)?(?:\[([0-9a-fA-F:.]+)\]|(\w[\w.-]*))(?::([0-9]{1,5}))?/?")


@dataclass(frozen=True)
class Cluster:
    """The addresses of etcd's members, and the certificates and the user to reach them with."""

    endpoints: tuple[str, ...]
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    user: str = ""
    password: str = field(default="", repr=False)

    def check(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise InputError("--etcd-cert and --etcd-key go together")
        if self.user and not self.password:
            raise InputError(f"--etcd-user needs a password: give --etcd-password-file, or set {_PASSWORD_VARIABLE}")
        for path in (self.ca, self.cert, self.key):
            if path and not path.is_file():
                raise InputError(f"{path}: there is no such file")
        self.clients()

    def clients(self) -> list[Any]:
        try:
            from etcd3gw.client import Etcd3Client
        except ImportError:
            raise InputError(f"--etcd needs its client: run `{install_command('etcd')}`") from None
        clients = []
        ca, cert, key = (str(path) if path else None for path in (self.ca, self.cert, self.key))
        for endpoint in self.endpoints:
            match = _ENDPOINT.fullmatch(endpoint.strip())
            if not match or not 0 < int(match[4] or 2379) < 2**16:
                raise InputError(f"{endpoint!r} is not an etcd endpoint; write HOST:PORT or https://HOST:PORT")
            scheme = match[1] or ("https" if ca or cert else "http")
            if scheme == "http" and (ca or cert):
                raise InputError(f"{endpoint}: certificates are of no use over http; write https://")
            client = Etcd3Client(match[2] or match[3], int(match[4] or 2379), scheme, ca, key, cert, api_path="/v3/")
            client.session.trust_env = False  # the state does not go by way of the shell's web proxy
            clients.append(client)
        return clients


def read_password(file: Path | None) -> str:
    """It is no option of its own, since every user of a machine can read a process's arguments."""
    try:
        return file.read_text(encoding="utf-8").rstrip("\r\n") if file else os.environ.get(_PASSWORD_VARIABLE, "")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{file}: cannot be read: {getattr(error, 'strerror', 'it is not UTF-8 text')}") from None


class EtcdClient:
    """Makes one thread's calls. Each call tries the members in turn until one answers, or until `stop` is set."""

    def __init__(self, cluster: Cluster, stop: threading.Event, longest_timeout: float = _TIMEOUT) -> None:
        self._members, self._stop, self._longest = cluster.clients(), stop, longest_timeout
        self._login = {"name": cluster.user, "password": cluster.password} if cluster.user else None
        self.trouble = ""

    def call(self, path: str, request: dict[str, Any]) -> dict[str, Any]:
        timeout = _TIMEOUT
        while not self._stop.is_set():
            if (answer := self.try_each(path, request, timeout)) is not None:
                return answer
            timeout = min(self._longest, 1.3 * timeout)
            self._stop.wait(_POLL)
        raise Deposed

    def try_each(self, path: str, request: dict[str, Any], timeout: float = _TIMEOUT) -> dict[str, Any] | None:
        causes = {}
        for _ in self._members:
            member = self._members[0]
            answer, error = self._post(member, path, request, timeout)
            if _STALE_TOKEN.search(error):  # tokens run out, and do not survive a member's restart
                member.session.headers.pop("Authorization", None)
                answer, error = self._post(member, path, request, timeout)
            if not error:
                self.trouble = ""
                return answer
            is_missing = re.search(r"(?i)\bnot found\b", error[:200]) and "etcdserver" not in error
            tls = member.protocol == "https"
            causes[member.base_url] = (
                cause_of_missing_page(_version(member)) if is_missing else cause_of(error, tls=tls)
            )
            self._members.append(self._members.pop(0))
        self.trouble = "etcd does not serve: " + ", ".join(f"{url} {causes[url]}" for url in sorted(causes))
        return None

    def close(self) -> None:
        for member in self._members:
            member.session.close()

    def _post(self, member: Any, path: str, request: dict[str, Any], timeout: float) -> tuple[dict[str, Any], str]:
        """The answer, or the text of the error. It logs in first if it must."""
        from etcd3gw.exceptions import Etcd3Exception

        try:
            if self._login and "Authorization" not in member.session.headers:
                member.timeout = max(timeout, _LOGIN_TIMEOUT)
                login = member.post(member.get_url("auth/authenticate"), json=self._login)
                member.session.headers["Authorization"] = login["token"]
            member.timeout = timeout
            answer = member.post(member.get_url(path), json=request)
        except (Etcd3Exception, OSError, ValueError, KeyError) as error:
            return {}, getattr(error, "detail_text", None) or str(error) or repr(error)
        return answer, str(answer.get("error", ""))  # a stream's error comes with status 200


def _version(member: Any) -> str:
    try:
        return str(member.session.get(f"{member.base_url}/version", timeout=_TIMEOUT).json()["etcdserver"])
    except (OSError, ValueError, LookupError, TypeError):
        return ""
