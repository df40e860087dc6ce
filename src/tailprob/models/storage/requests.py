"""The calls of an offline model that a store has handed out. Each keeps its id, so that none is asked for twice.

A call has a point `u` in standard normal space, and a row `x` with what the model sees of it in the user's units.

A store is the SQLite file that keeps a model's calls. An offline model is one that the user runs elsewhere, and a
request is one call that the user is asked to make. `labels` name the columns of x, which are the inputs and
parameters that the model depends on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import spatial

from tailprob.basics.arrays import Array, floats
from tailprob.models.storage.store import Store, numbers_in, rows_as_bytes
from tailprob.models.storage.store_format import key_of

# Another processor's last bits move a point by less than this, and no method's own step is so short.
_SAME = 1e-9


class Request(NamedTuple):
    """One call that was handed out.

    Attributes
    ----------
    id
        The number by which its result is told back.
    batch
        The number of the batch that it went out with, from 1.
    labels
        The name of each entry of `x`.
    u
        The point in standard normal space.
    x
        The values that the model sees.
    error
        The user's mark of a failed call, if there is one.
    """

    id: int
    batch: int
    labels: tuple[str, ...]
    u: Array
    x: Array
    error: str | None


class Waiting(Exception):
    """A run cannot go on without the results of these `requests`. Users see `CallsNeeded` in its place."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests = requests


class Requests:
    """The table of the calls that a store has handed out."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._loaded: list[Request] = []

    def all(self) -> list[Request]:
        """Return every request in the order of the ids, with any that another process has added since the last look."""
        headers = self._store.headers()
        last_id = self._loaded[-1].id if self._loaded else 0
        rows = self._store.rows("SELECT id, batch, header, u, x, error FROM asked WHERE id > ? ORDER BY id", last_id)
        self._loaded += [
            Request(call_id, batch, headers[header], numbers_in(u), numbers_in(x), error)
            for call_id, batch, header, u, x, error in rows
        ]
        return self._loaded

    def find_or_add(self, labels: Sequence[str], u: Array, x: Array, *, by_draw: bool) -> list[Request]:
        """Return the request for each row of `u` and `x`, whose columns have these `labels`.

        Those that are new are stored as the next batch. Rows with the same x share one request, unless `by_draw`
        asks for one for each u.
        """
        with self._store.writing():
            matches = self._nearby(labels, u, x)
            if all(matches):
                return [request for request in matches if request]
            if self._loaded:
                first_id = self._loaded[-1].id + 1
                batch = self._loaded[-1].batch + 1
            else:
                first_id = _first_id(x[0])
                batch = 1
            by_key: dict[bytes, Request] = {}
            if not by_draw:
                by_key = {request.x.tobytes(): request for request in self._loaded if request.labels == tuple(labels)}
            requests = []
            added: list[Request] = []
            for row, request in enumerate(matches):
                if request is None:
                    key = x[row].tobytes() + (u[row].tobytes() if by_draw else b"")
                    if key not in by_key:
                        by_key[key] = Request(first_id + len(added), batch, tuple(labels), u[row], x[row], None)
                        added.append(by_key[key])
                    request = by_key[key]
                requests.append(request)
            header = self._store.header(labels)
            rows = ((request.id, batch, header, *rows_as_bytes([request.u, request.x])) for request in added)
            self._store.change("INSERT INTO asked VALUES (?, ?, ?, ?, ?, NULL)", rows)
        return requests

    def mark(self, errors: dict[int, str | None]) -> None:
        """Mark calls as failed in the store. `errors` has each one's reason by its id, and None removes a mark."""
        self._store.change("UPDATE asked SET error = ? WHERE id = ?", zip(errors.values(), errors))
        self._loaded = []

    def _nearby(self, labels: Sequence[str], u: Array, x: Array) -> list[Request | None]:
        """Return for each row the first request whose u and x are the same but for rounding, or None."""
        candidates = [
            request for request in self.all() if set(request.labels) == set(labels) and len(request.u) == u.shape[1]
        ]
        if not candidates:
            return [None] * len(u)
        candidate_x = floats([in_order(request, labels) for request in candidates])
        # An x may differ by 1e-7 of its size, and by a share of its column's spread in case it is near 0.
        tolerances = _SAME * (100 * np.abs(x) + candidate_x.std(axis=0))
        tree = spatial.KDTree([request.u for request in candidates])
        near_in_u = tree.query_ball_point(u, _SAME, p=np.inf, return_sorted=True)
        matches = []
        for indices, point, tolerance in zip(near_in_u, x, tolerances):
            near_in_x = (candidates[i] for i in indices if (np.abs(candidate_x[i] - point) <= tolerance).all())
            matches.append(next(near_in_x, None))
        return matches


def in_order(request: Request, labels: Sequence[str]) -> Array:
    """Return the request's x with its entries in the order of `labels`."""
    if request.labels == tuple(labels):
        return request.x
    by_label = dict(zip(request.labels, request.x))
    return floats([by_label[label] for label in labels])


def _first_id(point: Array) -> int:
    """Return a store's first id, from the x of its first call.

    Each store counts from another start, so that results meant for a different store are noticed. The id has six
    digits, which a spreadsheet leaves as they are.
    """
    digest = key_of(" ".join(f"{value:.5g}" for value in point).encode())
    # The result is one of 100001, 101001, ..., 899001.
    return 1000 * (100 + int.from_bytes(digest) % 800) + 1
