"""Runs on Dask. A parcel is a task and not scattered data, so the scheduler can make it again when a worker dies."""

import asyncio
import logging
import os
import queue
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import Any, NamedTuple
from uuid import uuid4

import distributed

from gridmodel.errors import InputError
from twin.campaigns.plan import Variant
from twin.campaigns.trial import play_trial
from twin.errors import RunError

log = logging.getLogger("gridtwin")
_CONNECT_SECONDS, _LOOK_SECONDS = 10, 5
_LOST = "the scheduler was lost; finished runs are kept, and the same command goes on with the rest"


class Trial(NamedTuple):
    variant: Variant
    seed: int


@contextmanager
def connected(scheduler: str | None, workers: int | None, runs: int) -> Iterator[Any]:
    """Yields a client. Without a scheduler, it has worker processes of its own, on loopback."""
    with ExitStack() as stack:
        chatter = logging.getLogger("distributed.client")  # It logs a traceback for what we raise as one message.
        stack.callback(chatter.setLevel, chatter.level)
        chatter.setLevel(logging.CRITICAL + 1)
        address: Any = scheduler
        if scheduler is None:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            address = stack.enter_context(_local_cluster(min(workers or cores, runs)))
        try:
            if scheduler is not None:
                with ThreadPoolExecutor(1) as thread:  # A notebook's own thread has an event loop already.
                    thread.submit(asyncio.run, _greet(scheduler)).result()
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            cause = str(error) or "the port is open, but may be another program's, or the dashboard's"
            raise InputError(f"--scheduler {scheduler}: no Dask scheduler answers there ({cause})") from error
        yield stack.enter_context(client)


async def _greet(address: str) -> None:
    """A client's time-out leaves out the handshake, so it would wait for ever at a port that stays silent."""
    options = distributed.Security().get_connection_args("client")
    greeting = distributed.comm.connect(address, timeout=0.8 * _CONNECT_SECONDS, **options)
    await (await asyncio.wait_for(greeting, _CONNECT_SECONDS)).close()


def _local_cluster(workers: int) -> Any:
    try:
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # Dask would pause a worker at a share of the memory, though it has nothing to spill.
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        advice = 'a script must call twin.campaign under if __name__ == "__main__":'
        raise RunError(f"the workers did not start ({error}); {advice}") from error


def play_all(client: Any, trials: Sequence[Trial]) -> Iterator[tuple[Trial, dict[str, Any]]]:
    """In the order in which they end.

    Dask blames a worker's death on every run that it held, so each of those that it gives up is tried once more, alone.
    """
    blamed = []
    for trial, outcome in _outcomes(client, trials):
        if outcome is None:
            blamed.append(trial)
        else:
            yield trial, outcome
    for trial in blamed:
        ((_, outcome),) = _outcomes(client, [trial]) if len(blamed) > 1 else [(trial, None)]
        yield trial, outcome or {"error": "each worker that played it died, perhaps for lack of memory"}


def _outcomes(client: Any, trials: Sequence[Trial]) -> Iterator[tuple[Trial, dict[str, Any] | None]]:
    """None for a run whose workers died."""
    packed, release = {trial.variant.digest: trial.variant.packed for trial in trials}, version("gridtwin")
    parcels = {digest: client.submit(bytes, data, key=f"parcel-{uuid4()}") for digest, data in packed.items()}
    ended, waiting = queue.SimpleQueue[Any](), {}
    for trial in trials:
        future = client.submit(play_trial, parcels[trial.variant.digest], trial.seed, release, pure=False)
        future.add_done_callback(ended.put)
        waiting[future] = trial
    is_idle = False
    while waiting:
        try:
            future = ended.get(timeout=_LOOK_SECONDS)
        except queue.Empty:
            was_idle, is_idle = is_idle, not _has_workers(client)
            if is_idle and not was_idle:
                log.warning("the scheduler has no workers; waiting for one")
            continue
        if future.status in ("pending", "lost"):  # Its result went with a worker, and is being made again.
            future.add_done_callback(ended.put)
            continue
        yield waiting.pop(future), _outcome(future)
        future.release()


def _has_workers(client: Any) -> bool:
    if client.status != "running":
        raise RunError(_LOST)
    try:
        return bool(client.nthreads())
    except OSError as error:
        raise RunError(_LOST) from error


def _outcome(future: Any) -> dict[str, Any] | None:
    try:
        return dict(future.result())
    except distributed.KilledWorker:
        return None
    except (distributed.CancelledError, OSError) as error:
        raise RunError(_LOST) from error
    except Exception as error:
        return {"error": f"its worker could not begin it ({type(error).__name__}: {error}); is gridtwin there?"}
