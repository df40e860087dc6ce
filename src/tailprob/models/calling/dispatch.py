"""Where a model's calls run: in this process, on local workers, or on the user's executor.

A batch is a matrix `x` with a row for each call. It comes cut into pieces, which are slices of its rows, and
each piece is one task for a worker. A task has crashed if the model raised an exception for it. A packed model is
one that is wrapped so that it can be sent to another process.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent import futures
from dataclasses import replace
from functools import cached_property
from typing import Any

from tailprob.basics.arrays import Array
from tailprob.errors import ModelError, TailprobError
from tailprob.models.base import CallResults, Model, attempt, crashed
from tailprob.models.calling.cluster import Cluster
from tailprob.models.commands.programs import LONGEST_WAIT

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# An executor that does not say, or is still starting, is taken to have this many workers.
_LEAST_CLUSTER = 16
# A worker keeps this many models unpacked. More would save compiling them again, and cost memory.
_MOST_UNPACKED = 8
_PARENT_CHECK_SECONDS = 0.2


class Dispatcher:
    """Runs pieces of batches on the user's `executor`, or else on a local pool of `workers`.

    One worker means this process. A local pool starts when it is first needed, and `close` ends it.
    """

    def __init__(self, workers: int = 1, executor: futures.Executor | None = None) -> None:
        self._cluster = Cluster(executor) if Cluster.is_dask(executor) else None
        self._workers = workers
        self._external = self._cluster or executor
        self._local_pool: Any = None
        self._packed_models: dict[Model, Any] = {}

    @property
    def workers(self) -> int:
        """The number of tasks that can run at once, as far as the executor tells."""
        if self._external is None:
            return self._workers
        if self._cluster is not None:
            return max(self._cluster.threads, _LEAST_CLUSTER)
        return int(getattr(self._external, "_max_workers", _LEAST_CLUSTER))

    def run(
        self, model: Model, x: Array, pieces: list[slice], is_wanted: Callable[[], bool]
    ) -> Generator[tuple[slice, CallResults], None, None]:
        """Yield each piece with its results, as soon as they are there.

        With several workers, the pieces may come in any order. A piece that crashes, or that kills its worker, has the
        error in its results.

        Parameters
        ----------
        model
            The model to call.
        x
            The batch, with a row for each call.
        pieces
            Slices of those rows, each of which is one task.
        is_wanted
            Takes no arguments, and is asked between pieces. Once it is false, no more pieces start, and only those
            under way follow.
        """
        if self._external is None and self._workers == 1:
            for piece in pieces:
                if is_wanted():
                    yield piece, attempt(model, x[piece])
            return
        lost_pieces = yield from self._run_parallel(model, x, pieces, is_wanted)
        # A worker died and took the pool with it. Only a piece that does so alone is to blame.
        for piece in sorted(lost_pieces, key=lambda piece: piece.start):
            if not is_wanted():
                continue
            lost_again = yield from self._run_parallel(model, x, [piece], is_wanted)
            if lost_again:
                yield piece, crashed(piece.stop - piece.start, ModelError("it killed its worker process"))

    def call(self, model: Model, x: Array) -> CallResults:
        """Run the rows `x` as one task, and return its results."""
        [(_, outcome)] = self.run(model, x, [slice(0, len(x))], lambda: True)
        return outcome

    def close(self) -> None:
        """End the local pool, if there is one. The user's executor is left running."""
        if isinstance(self._local_pool, futures.ThreadPoolExecutor):
            self._local_pool.shutdown(cancel_futures=True)
        elif self._local_pool is not None:
            self._local_pool.shutdown(kill_workers=True)
        self._local_pool = None

    def _run_parallel(
        self, model: Model, x: Array, pieces: list[slice], is_wanted: Callable[[], bool]
    ) -> Generator[tuple[slice, CallResults], None, list[slice]]:
        """Yield each piece with its results from the workers, and return the pieces that a dead worker lost.

        `is_wanted` is as in `run`. If any piece stays unfinished, the remaining tasks are stopped and the local
        pool is ended, so that the next use starts a new one.
        """
        executor = self._external or self._local_pool or self._start(model)
        if model not in self._packed_models:
            portable = _PackedModel(model)
            self._packed_models[model] = self._cluster.shared(portable.packed) if self._cluster else portable
        packed_model = self._packed_models[model]
        pending: dict[futures.Future[CallResults], slice] = {}
        unfinished = {piece.start: piece for piece in pieces}
        try:
            for piece in pieces:
                pending[executor.submit(_call, packed_model, x[piece])] = piece
            for future in self._as_completed(pending, is_wanted):
                if not isinstance(future.exception(), futures.BrokenExecutor):
                    yield unfinished.pop(pending[future].start), future.result()
            unfinished = {
                piece.start: piece
                for future, piece in pending.items()
                if not future.cancelled() and piece.start in unfinished
            }
        except futures.BrokenExecutor:
            pass
        except TailprobError:
            raise
        except Exception as error:
            raise TailprobError(f"The workers could not run the model: {type(error).__name__}: {error}") from error
        finally:
            if unfinished:
                self._abandon(model, pending)
        if unfinished and is_wanted() and self._external is not None and self._cluster is None:
            raise TailprobError("A worker died and broke the executor. With a store, a rerun goes on from here.")
        return list(unfinished.values())

    def _abandon(self, model: Model, pending: Collection[futures.Future[CallResults]]) -> None:
        """Stop the `pending` tasks and any program that they have started, and end the local pool."""
        if self._cluster is not None:
            self._cluster.cancel(pending)
        elif self._external is not None or model.prefers_threads:  # local processes are killed instead
            for future in pending:
                future.cancel()
        model.cancel()
        self.close()

    def _start(self, model: Model) -> Any:
        """Start and return the local pool: threads if the model prefers them, and otherwise processes."""
        if model.prefers_threads:
            self._local_pool = futures.ThreadPoolExecutor(self._workers)
            return self._local_pool
        import loky

        threads = str(max(1, loky.cpu_count() // self._workers))
        self._local_pool = loky.ProcessPoolExecutor(
            self._workers,
            initializer=_prepare_worker,
            initargs=(os.getpid(),),
            env=dict.fromkeys(_THREAD_VARIABLES, threads),
        )
        return self._local_pool

    def _as_completed(
        self, pending: Collection[futures.Future[CallResults]], is_wanted: Callable[[], bool]
    ) -> Iterator[futures.Future[CallResults]]:
        """Yield each `pending` future as it ends. Once `is_wanted()` is false, those not yet started are cancelled."""
        unfinished = set(pending)
        for future in _each_as_it_ends(pending):
            unfinished.remove(future)
            yield future
            if not is_wanted():
                under_way = self._cancel_waiting([other for other in pending if other in unfinished])
                yield from _each_as_it_ends(under_way)
                return

    def _cancel_waiting(self, pending: list[futures.Future[CallResults]]) -> list[futures.Future[CallResults]]:
        """Cancel the `pending` futures whose tasks have not started, and return the others."""
        if self._cluster is not None:
            self._cluster.cancel_waiting(pending)
            return [future for future in pending if not future.cancelled()]
        under_way = []
        for future in pending:
            was_cancelled = future.cancel()
            if not was_cancelled:
                under_way.append(future)
        return under_way


def _each_as_it_ends(pending: Collection[futures.Future[CallResults]]) -> Iterator[futures.Future[CallResults]]:
    """Yield each `pending` future as it ends. On Windows the waits are short, so that Ctrl-C gets through."""
    unfinished = set(pending)
    while unfinished:
        with contextlib.suppress(TimeoutError):
            for future in futures.as_completed(unfinished.copy(), LONGEST_WAIT):
                unfinished.remove(future)
                yield future


class _PackedModel:
    """Carries a model through any executor's pickling, lambdas included, and is packed only once."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def packed(self) -> bytes:
        """The model as bytes from cloudpickle."""
        import cloudpickle

        return bytes(cloudpickle.dumps(self.model))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.packed,)


_unpacked: dict[bytes, _PackedModel] = {}


def _unpack(packed: bytes) -> _PackedModel:
    """Return the model that the `packed` bytes hold.

    The worker keeps a few models in `_unpacked`, so that one which compiles itself does so only once.
    """
    import cloudpickle

    if packed not in _unpacked:
        if len(_unpacked) >= _MOST_UNPACKED:
            _unpacked.clear()
        _unpacked[packed] = _PackedModel(cloudpickle.loads(packed))
    return _unpacked[packed]


def _call(packed_model: _PackedModel | bytes, x: Array) -> CallResults:
    """Call the packed model, or its pickled bytes, on the rows `x` in a worker, and return results that pickle."""
    if isinstance(packed_model, bytes):
        packed_model = _unpack(packed_model)
    outcome = attempt(packed_model.model, x)
    # The user's exception may not survive the way back; its text is in the errors.
    return replace(outcome, crash=outcome.crash and RuntimeError(outcome.errors[0]))


def _prepare_worker(parent: int) -> None:
    """Make a new worker process ignore Ctrl-C, and exit when the process with the id `parent` is gone."""
    signal.signal(signal.SIGINT, lambda *_: None)  # the parent ends the workers, without their tracebacks

    def exit_with_parent() -> None:
        import psutil

        # A dead parent stays a zombie until its own parent asks after it.
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
