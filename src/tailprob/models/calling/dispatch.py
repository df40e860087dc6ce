"""Where calls run: here, on local workers, or on the user's executor."""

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
_LEAST_CLUSTER = 16  # workers that an executor is taken to have, if it does not say or is still starting


class Dispatcher:
    def __init__(self, workers: int = 1, executor: futures.Executor | None = None) -> None:
        self._cluster = Cluster(executor) if Cluster.is_behind(executor) else None
        self._workers, self._given = workers, self._cluster or executor
        self._own: Any = None
        self._parcels: dict[Model, Any] = {}

    @property
    def workers(self) -> int:
        if self._given is None:
            return self._workers
        if self._cluster is not None:
            return max(self._cluster.threads, _LEAST_CLUSTER)
        return int(getattr(self._given, "_max_workers", _LEAST_CLUSTER))

    def run(
        self, model: Model, x: Array, pieces: list[slice], is_wanted: Callable[[], bool]
    ) -> Generator[tuple[slice, CallResults], None, None]:
        """Each piece's outcome, as soon as it is there. Once no more are wanted, only those under way follow."""
        if self._given is None and self._workers == 1:
            yield from ((piece, attempt(model, x[piece])) for piece in pieces if is_wanted())
            return
        lost = yield from self._run_parallel(model, x, pieces, is_wanted)
        for piece in sorted(lost, key=lambda piece: piece.start):
            # A worker died and took the pool with it. Only a piece that does so alone is to blame.
            if is_wanted() and (yield from self._run_parallel(model, x, [piece], is_wanted)):
                yield (piece, crashed(piece.stop - piece.start, ModelError("it killed its worker process")))

    def call(self, model: Model, x: Array) -> CallResults:
        [(_, outcome)] = self.run(model, x, [slice(0, len(x))], lambda: True)
        return outcome

    def close(self) -> None:
        if isinstance(self._own, futures.ThreadPoolExecutor):
            self._own.shutdown(cancel_futures=True)
        elif self._own is not None:
            self._own.shutdown(kill_workers=True)
        self._own = None

    def _run_parallel(
        self, model: Model, x: Array, pieces: list[slice], is_wanted: Callable[[], bool]
    ) -> Generator[tuple[slice, CallResults], None, list[slice]]:
        executor = self._given or self._own or self._start(model)
        if model not in self._parcels:
            self._parcels[model] = self._cluster.shared(_Parcel(model).packed) if self._cluster else _Parcel(model)
        parcel = self._parcels[model]
        pending: dict[futures.Future[CallResults], slice] = {}
        unfinished = {piece.start: piece for piece in pieces}
        try:
            for piece in pieces:
                pending[executor.submit(_call, parcel, x[piece])] = piece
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
                if self._cluster is not None:
                    self._cluster.cancel(pending)
                elif self._given is not None or model.prefers_threads:  # our own processes are killed instead
                    for future in pending:
                        future.cancel()
                model.cancel()
                self.close()
        if unfinished and is_wanted() and self._given is not None and self._cluster is None:
            raise TailprobError("A worker died and broke the executor. With a store, a rerun goes on from here.")
        return list(unfinished.values())

    def _start(self, model: Model) -> Any:
        if model.prefers_threads:
            self._own = futures.ThreadPoolExecutor(self._workers)
            return self._own
        import loky

        threads = str(max(1, loky.cpu_count() // self._workers))
        self._own = loky.ProcessPoolExecutor(
            self._workers,
            initializer=_prepare_worker,
            initargs=(os.getpid(),),
            env=dict.fromkeys(_THREAD_VARIABLES, threads),
        )
        return self._own

    def _as_completed(
        self, pending: Collection[futures.Future[CallResults]], is_wanted: Callable[[], bool]
    ) -> Iterator[futures.Future[CallResults]]:
        left = set(pending)
        for future in _each_as_it_ends(pending):
            left.remove(future)
            yield future
            if not is_wanted():
                if self._cluster is not None:
                    self._cluster.cancel_waiting(left)
                is_dropped = futures.Future.cancelled if self._cluster else lambda future: future.cancel()
                yield from _each_as_it_ends([f for f in pending if f in left and not is_dropped(f)])
                return


def _each_as_it_ends(pending: Collection[futures.Future[CallResults]]) -> Iterator[futures.Future[CallResults]]:
    left = set(pending)
    while left:
        with contextlib.suppress(TimeoutError):
            for future in futures.as_completed(left.copy(), LONGEST_WAIT):
                left.remove(future)
                yield future


class _Parcel:
    """Carries a model through any executor's pickling, lambdas included, and is packed only once."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def packed(self) -> bytes:
        import cloudpickle

        return bytes(cloudpickle.dumps(self.model))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.packed,)


_unpacked: dict[bytes, _Parcel] = {}


def _unpack(packed: bytes) -> _Parcel:
    """A worker keeps the few latest models, so that one which compiles itself does so once."""
    import cloudpickle

    if packed not in _unpacked:
        if len(_unpacked) >= 8:
            _unpacked.clear()
        _unpacked[packed] = _Parcel(cloudpickle.loads(packed))
    return _unpacked[packed]


def _call(parcel: _Parcel | bytes, x: Array) -> CallResults:
    outcome = attempt((_unpack(parcel) if isinstance(parcel, bytes) else parcel).model, x)
    # The user's exception may not survive the way back; its text is in the errors.
    return replace(outcome, crash=outcome.crash and RuntimeError(outcome.errors[0]))


def _prepare_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # the parent ends the workers, without their tracebacks

    def follow_parent() -> None:
        import psutil

        # A dead parent stays a zombie until its own parent asks after it.
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
