"""Jobs on a Dask cluster. Importing this module needs Dask."""

import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import cloudpickle
from distributed import Client, Future, WorkerPlugin, as_completed

from fl_helpers.running import workers

_SECONDS_BETWEEN_HEADCOUNTS = 5


class ImportFirst(WorkerPlugin):
    """Unpickling it imports the package before any task: two threads importing at once deadlock.

    It travels by name, so it reaches a worker on any version of Python.
    """


def on_dask(jobs: Sequence[workers.Job], data: Sequence[Any], address: str) -> workers.Finished:
    """Like `on_this_machine`. Results come back here, so workers need no shared disk."""
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"scheduler {address!r} could not be reached: {error}") from None
    run = uuid.uuid4().hex

    with client, warnings.catch_warnings(), _plugged_in(client, f"fl-helpers-{run}"):
        # Sent as a task, not scattered: the scheduler can then replace it if every worker dies.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = {
            key: client.submit(cloudpickle.loads, cloudpickle.dumps(each), key=f"{run}-{key}")
            for key, each in {id(each): each for own in data for each in own}.items()
        }
        submit, ours = partial(client.submit, workers.work, pure=False), workers.release()
        futures = [
            submit(index, job, [shared[id(each)] for each in own], ours, priority=-index)
            for index, (job, own) in enumerate(zip(jobs, data, strict=True))
        ]
        for future in _as_they_end(futures, client, address):
            yield future.result()


@contextmanager
def _plugged_in(client: Client, name: str) -> Iterator[None]:
    """For this run only: the cluster may be shared."""
    try:
        client.register_plugin(ImportFirst(), name=name)
        yield
    finally:
        with suppress(Exception):  # the scheduler, or a worker, may be gone
            client.unregister_worker_plugin(name)


def _as_they_end(futures: list[Future], client: Client, address: str) -> Iterator[Future]:
    """An empty cluster may yet grow, so it gets a warning and not an error."""
    ended, due, warned = as_completed(futures, loop=client.loop), 0.0, False
    while not ended.is_empty():
        if ended.has_ready():  # failures last, so that what has finished is stored
            yield from sorted(ended.next_batch(), key=lambda future: future.status != "finished")
            continue
        if time.monotonic() >= due:
            due, empty = time.monotonic() + _SECONDS_BETWEEN_HEADCOUNTS, not client.nthreads()
            if empty and not warned:
                warnings.warn(
                    f"scheduler {address!r} has no workers, so the trials wait. "
                    f"Start some with `dask worker {address}`, or interrupt.",
                    stacklevel=6,
                )
            warned = empty
        time.sleep(0.02)
