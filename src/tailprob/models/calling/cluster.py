"""Dask's client as an executor that keeps calls under way, sends a model once, and says what went wrong.

Dask runs Python functions on a cluster. A task is one such function call, which its scheduler gives to a worker.
"""

import contextlib
import logging
from collections.abc import Callable, Collection, Iterator
from concurrent import futures
from typing import Any

from tailprob.basics.extras import require
from tailprob.errors import InputError, TailprobError

_log = logging.getLogger("tailprob")


class Cluster(futures.Executor):
    """A wrapper of Dask's executor that hands out standard futures, each backed by one Dask task.

    A task that killed its workers ends in `BrokenExecutor`, as it would in a pool of processes.

    `executor` is what the Dask client's `get_executor` returned.
    """

    def __init__(self, executor: Any) -> None:
        self._client = executor._client
        self._options = executor._kwargs | {"pure": False}
        self._tasks: dict[futures.Future[Any], Any] = {}
        self._has_warned = False

    @staticmethod
    def is_dask(executor: futures.Executor | None) -> bool:
        """Return whether an executor is that of a Dask client."""
        return type(executor).__module__.startswith("distributed.")

    @property
    def threads(self) -> int:
        """The number of threads on all the cluster's workers. The first time that it is 0, a warning is logged."""
        with _talking_to_scheduler():
            count = int(sum(self._client.nthreads().values()))
        if not count and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "The Dask cluster has no workers yet, so the run waits for one. Start some with `dask worker`."
            )
        return count

    def shared(self, data: bytes) -> Any:
        """Send the data to the cluster once, and return a handle that tasks can take in its place.

        The handle is a task itself, so the scheduler restores the data if its worker dies.
        """
        with _talking_to_scheduler():
            return self._client.submit(bytes, data, **self._options)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        """Start `fn(*args, **kwargs)` on the cluster, and return its future."""
        future: futures.Future[Any] = futures.Future()
        with _talking_to_scheduler():
            task = self._client.submit(fn, *args, **kwargs, **self._options)
        self._tasks[future] = task
        task.add_done_callback(lambda _: self._finish(future))
        return future

    def cancel_waiting(self, pending: Collection[futures.Future[Any]]) -> None:
        """Cancel those of the `pending` futures whose tasks have not started."""
        # Dask's futures never say that they run, so the workers are asked.
        with _talking_to_scheduler():
            running = {key for keys in self._client.call_stack().values() for key in keys}
        waiting = []
        for future in pending:
            task = self._tasks.get(future)
            if task is not None and task.key not in running and not task.done():
                waiting.append(future)
        self.cancel(waiting)

    def cancel(self, pending: Collection[futures.Future[Any]]) -> None:
        """Cancel the `pending` futures and their tasks, whether they have started or not."""
        tasks = []
        for future in pending:
            was_cancelled = future.cancel()
            if was_cancelled:
                tasks.append(self._tasks.pop(future, None))
        with contextlib.suppress(Exception):  # the scheduler may be what has failed
            self._client.cancel([task for task in tasks if task is not None])

    def _finish(self, future: futures.Future[Any]) -> None:
        """Pass the result or the error of a finished Dask task on to its future."""
        task = self._tasks.get(future)
        if task is None:
            return
        is_still_wanted = future.set_running_or_notify_cancel()
        if not is_still_wanted:
            return
        try:
            future.set_result(task.result())
        except BaseException as error:
            if type(error).__name__ == "KilledWorker":
                future.set_exception(futures.BrokenExecutor())
            else:
                future.set_exception(error if task.status == "error" else _scheduler_lost(error))
        self._tasks.pop(future, None)


@contextlib.contextmanager
def _talking_to_scheduler() -> Iterator[None]:
    """Turn any error within the context into one that says that the scheduler is gone."""
    try:
        yield
    except Exception as error:
        raise _scheduler_lost(error) from error


def _scheduler_lost(error: BaseException) -> TailprobError:
    """Return the error for the user when contact with the scheduler has ended in this `error`."""
    return TailprobError(
        f"The Dask scheduler is gone, or has dropped the calls ({type(error).__name__}). "
        "Start it again; with a store, a rerun goes on from here."
    )


@contextlib.contextmanager
def dask_executor(address: str) -> Iterator[futures.Executor]:
    """Connect to the Dask scheduler at `address`, yield its executor, and disconnect at the end."""
    distributed = require("distributed", "dask", "--scheduler")
    for name in ("distributed", "distributed.client", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # each logs a traceback for what is reported here
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`.") from None
    try:
        yield client.get_executor(pure=False)
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=2)
