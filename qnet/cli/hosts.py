"""`qnet bus`, `qnet controller` and `qnet node`. A node's process loads this too, so the others import as they run."""

import importlib
import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qnet.errors import InputError
from qnet.external.commands import DEFAULT_TIMEOUT, External
from qnet.hosts.address import LOOPBACK, Address
from qnet.hosts.console import console_log
from qnet.hosts.security.keys import Key, read_key
from qnet.installation import check_installation
from qnet.logs import Log
from qnet.model.scenario import CONTROLLER
from qnet.plugins.calling import interruptible
from qnet.text import encodable

from .external import TimeoutOption
from .options import (
    KeyOption,
    LaunchOptions,
    PluginOption,
    ScenarioArgument,
    load_plugins,
    until_interrupted,
    with_option_groups,
)

if TYPE_CHECKING:
    from qnet.hosts.replication.replica import LeaderStore, Replica

_STATE = Path("controller.sqlite")

AddressOption = Annotated[str, typer.Option("--bus", metavar="HOST:PORT", help="Where the bus listens.")]
CommandOption = Annotated[
    str | None, typer.Option("--external", metavar="COMMAND", help="An outside program that plays this part.")
]


@with_option_groups
def bus(
    scenario: ScenarioArgument = "demo",
    listen: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT", help="The address to listen on. One that other hosts can reach needs --keys."
        ),
    ] = LOOPBACK,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder with bus.key and allowed.json, from `qnet keys`.")
    ] = None,
    wait: Annotated[
        float | None, typer.Option(metavar="S", help="Start after this many seconds, even if processes are missing.")
    ] = None,
    *,
    launch: LaunchOptions,
) -> None:
    """Start the bus of a run across hosts. Time starts when every node and a controller have joined."""
    from qnet.emulation.spec import Overload, check_speed
    from qnet.hosts.remote.bus import open_bus

    from .launching import chosen_scenario, conclude

    check_speed(launch.speed)
    overload: Overload = launch.overload.value if launch.overload else "continue"
    if overload == "slow":
        raise InputError("--overload slow needs every process on one machine; across hosts, give a lower --speed")
    if wait is not None and not wait >= 0:
        raise InputError(f"--wait {wait}: it is a number of seconds, 0 or more")
    address = Address.parse(listen)
    loaded = chosen_scenario(scenario, launch)

    async def serve() -> None:
        with open_bus(
            loaded, address, keys, launch.out, speed=launch.speed, overload=overload, overwrite=launch.overwrite
        ) as hosted:
            summary = await hosted.serve(wait)
        conclude(summary, hosted.folder, launch.json)

    until_interrupted(serve())


def controller(
    bus: AddressOption = LOOPBACK,
    key: KeyOption = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=f"The SQLite file that keeps the controller's state. [default: {_STATE}]"),
    ] = None,
    etcd: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT,...",
            help="Keep the state in this etcd cluster, so that another controller can take over.",
        ),
    ] = None,
    etcd_ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The certificate of the authority that signed etcd's.")
    ] = None,
    etcd_cert: Annotated[Path | None, typer.Option(metavar="FILE", help="A client certificate for etcd.")] = None,
    etcd_key: Annotated[Path | None, typer.Option(metavar="FILE", help="The private key of --etcd-cert.")] = None,
    etcd_user: Annotated[str | None, typer.Option(metavar="NAME", help="The user name, if etcd asks for one.")] = None,
    etcd_password_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A file with that user's password. [default: $QNET_ETCD_PASSWORD]"),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="This controller's name. [default: its key's name, or HOST-PID]"),
    ] = None,
    plugin: PluginOption = None,
    external: CommandOption = None,
    external_timeout: TimeoutOption = DEFAULT_TIMEOUT,
) -> None:
    """Start one controller of a run across hosts. With --etcd, several stand by for each other."""
    from qnet.hosts.replication.etcd_client import Cluster, read_password
    from qnet.hosts.replication.etcd_store import EtcdStore
    from qnet.hosts.replication.replica import Replica, sqlite_stores

    load_plugins(plugin)
    address, its_key = Address.parse(bus), read_key(key) if key else None
    called = name or (its_key.name if its_key else f"{socket.gethostname()}-{os.getpid()}")
    outside = External.of(_command_for(CONTROLLER, external), None, external_timeout)
    if outside.commands and etcd:
        raise InputError("an outside controller keeps its own state, so it cannot be replicated with --etcd")
    new_store: Callable[[str], LeaderStore]
    if etcd is None:
        if etcd_ca or etcd_cert or etcd_key or etcd_user or etcd_password_file:
            raise InputError("etcd's certificates and users are of no use without --etcd")
        new_store = sqlite_stores(state or _STATE)
        location = f"{(state or _STATE).absolute()} on {socket.gethostname()}"
    elif state:
        raise InputError("the state is kept in --state or in --etcd, not in both")
    else:
        password = read_password(etcd_password_file)
        cluster = Cluster(tuple(etcd.split(",")), etcd_ca, etcd_cert, etcd_key, etcd_user or "", password)
        cluster.check()
        location = f"etcd at {','.join(sorted(cluster.endpoints))}"

        def new_store(run: str) -> "LeaderStore":
            return EtcdStore(cluster, run, called)

    _serve("controller", address, its_key, called, lambda log: Replica(new_store, encodable(location), log), outside)


def node(
    name: Annotated[str, typer.Argument(help="The node's name in the scenario that the bus runs.")],
    bus: AddressOption = LOOPBACK,
    key: KeyOption = None,
    plugin: PluginOption = None,
    external: CommandOption = None,
    external_device: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="An outside program that is this node's device.")
    ] = None,
    external_timeout: TimeoutOption = DEFAULT_TIMEOUT,
) -> None:
    """Start one node of a run across hosts. It gets its hardware, links and demands from the bus."""
    load_plugins(plugin)
    outside = External.of(_command_for(name, external), _command_for(name, external_device), external_timeout)
    _serve("node", Address.parse(bus), read_key(key) if key else None, name, lambda log: None, outside)


def _command_for(name: str, command: str | None) -> dict[str, str]:
    """The command may have the name before it, as it has for `qnet run`."""
    return {} if command is None else {name: command.removeprefix(f"{name}=")}


def _serve(
    role: str,
    address: Address,
    key: Key | None,
    name: str,
    new_replica: Callable[[Log], "Replica | None"],
    external: External,
) -> None:
    check_installation()
    remote, log = importlib.import_module("qnet.processes.remote").RemoteProcess, console_log(f"{role} {name}")

    async def serve() -> None:
        with interruptible():
            await remote(address, key, name, log, new_replica(log), external).serve()

    until_interrupted(serve())
