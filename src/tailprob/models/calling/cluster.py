"""Dask's client as an executor that keeps calls under way, sends a model once, and says what went wrong."""

import contextlib
import logging
from collections.abc import Callable, Collection, Iterator
from concurrent import futures
from typing import Any

from tailprob.basics.extras import require
from tailprob.errors import InputError, TailprobError

_log = logging.getLogger("tailprob")


class Cluster(futures.Executor):
    """A task that killed its workers ends in BrokenExecutor, as it would in a pool of processes."""

    def __init__(self, executor: Any) -> None:
        self._client, self._options = executor._client, executor._kwargs | {"pure": False}
        self._tasks: dict[futures.Future[Any], Any] = {}
        self._has_warned = False

    @staticmethod
    def is_behind(executor: futures.Executor | None) -> bool:
        return type(executor).__module__.startswith("distributed.")

    @property
    def threads(self) -> int:
        with _reaching():
            count = int(sum(self._client.nthreads().values()))
        if not count and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "The Dask cluster has no workers yet, so the run waits for one. Start some with `dask worker`."
            )
        return count

    def shared(self, data: bytes) -> Any:
        """A stand-in that tasks can take. It is a task itself, so the scheduler restores it if its worker dies."""
        with _reaching():
            return self._client.submit(bytes, data, **self._options)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        own: futures.Future[Any] = futures.Future()
        with _reaching():
            self._tasks[own] = task = self._client.submit(fn, *args, **kwargs, **self._options)
        task.add_done_callback(lambda _: self._finish(own))
        return own

    def cancel_waiting(self, pending: Collection[futures.Future[Any]]) -> None:
        """Dask's futures never say that they run, so the workers are asked."""
        with _reaching():
            running = {key for keys in self._client.call_stack().values() for key in keys}
        tasks = {own: task for own in pending if (task := self._tasks.get(own)) is not None}
        self.cancel([own for own, task in tasks.items() if task.key not in running and not task.done()])

    def cancel(self, pending: Collection[futures.Future[Any]]) -> None:
        tasks = [self._tasks.pop(own, None) for own in pending if own.cancel()]
        with contextlib.suppress(Exception):  # the scheduler may be what has failed
            self._client.cancel([task for task in tasks if task is not None])

    def _finish(self, own: futures.Future[Any]) -> None:
        if (task := self._tasks.get(own)) is None or not own.set_running_or_notify_cancel():
            return
        try:
            own.set_result(task.result())
        except BaseException as error:
            if type(error).__name__ == "KilledWorker":
                own.set_exception(futures.BrokenExecutor())
            else:
                own.set_exception(error if task.status == "error" else _lost(error))
        self._tasks.pop(own, None)


@contextlib.contextmanager
def _reaching() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _lost(error) from error


def _lost(error: BaseException) -> TailprobError:
    return TailprobError(
        f"The Dask scheduler is gone, or has dropped the calls ({type(error).__name__}). "
        "Start it again; with a store, a rerun goes on from here."
    )


@contextlib.contextmanager
def dask_executor(address: str) -> Iterator[futures.Executor]:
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
