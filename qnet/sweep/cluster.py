"""Running points on a Dask cluster. A task carries its whole scenario, so the workers need qnet but no file."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from qnet.errors import InputError, RunError
from qnet.files.parsing.locations import Note
from qnet.installation import install_command, version

from .local import Outcomes, Task
from .measure import failure

_CONNECT_TIMEOUT = 10.0
_WINDOW = 2000  # tasks on the cluster at once, so that a million of them do not swamp its scheduler


@contextmanager
def connect(address: str, note: Note) -> Iterator[Any]:
    """A client of a cluster whose workers have this version of qnet."""
    try:
        import distributed
        from distributed.comm import addressing
    except ImportError:
        raise InputError(f"--dask needs the package distributed; `{install_command('dask')}` adds it") from None
    try:
        addressing.resolve_address(address)  # a Client that is given a bad one hangs when it is collected
    except (ValueError, OSError) as error:
        raise InputError(f"--dask {address}: {error}; an address looks like tcp://127.0.0.1:8786") from None
    connect_to: Any = distributed.Client
    try:
        client = connect_to(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except OSError:
        raise RunError(f"--dask {address}: no Dask scheduler answered within {_CONNECT_TIMEOUT:g} s") from None
    with client:
        if not client.nthreads():
            note(f"the cluster at {address} has no workers yet; waiting for one")
            client.wait_for_workers(1)
        _check_versions(client)
        yield client


def _check_versions(client: Any) -> None:
    def installed() -> str:
        """Dask sends the code of a nested function, so this also runs on a worker that lacks this module."""
        try:
            import qnet.installation
        except ImportError:
            return "no qnet"
        return f"qnet {getattr(qnet.installation, 'version', lambda: '0.1.0')()}"

    for worker, theirs in client.run(installed).items():
        if theirs != f"qnet {version()}":
            raise RunError(f"the Dask worker {worker} has {theirs}; every worker needs qnet {version()}")


def run_on_cluster(tasks: Iterator[Task], client: Any) -> Outcomes:
    """Outcomes in the order in which they finish.

    Dask blames a worker's death on every task that it had. So each of those gets another turn, alone, and has only
    failed if its worker dies again.
    """
    suspects: list[Task] = []
    yield from _completed(tasks, client, suspects)
    for suspect in suspects:
        lost_again: list[Task] = []
        yield from _completed(iter([suspect]), client, lost_again)
        yield from ((point, failure("its worker died")) for point, _ in lost_again)


def _completed(tasks: Iterator[Task], client: Any, lost: list[Task]) -> Outcomes:
    import distributed

    as_completed: Any = distributed.as_completed
    # Not `with_results`: that waits for ever for a result that is lost with its worker and fails when it is redone.
    pending, finished = {}, as_completed(loop=client.loop)

    def submit(most: int) -> None:
        for task in islice(tasks, most):
            pending[future := client.submit(task[1], pure=False)] = task
            finished.add(future)

    broken = RunError("the Dask cluster has gone away; the same command goes on from the points that are done")
    try:
        submit(_WINDOW)
        for batch in finished.batches():
            rows = client.gather({future.key: future for future in batch}, errors="skip")
            for future in batch:
                task = pending.pop(future)
                if (row := rows[future.key]) is not None:  # it holds even if its worker has died since
                    yield task[0], row
                elif future.status != "error":
                    raise broken
                elif isinstance(cause := future.exception(), distributed.KilledWorker):
                    lost.append(task)
                else:
                    yield task[0], failure(f"{type(cause).__name__}: {cause}")
            submit(len(batch))
    except Exception as error:
        if client.status != "running":
            raise broken from error
        raise
