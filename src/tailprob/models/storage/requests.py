"""The calls that a store has handed out. Each keeps its id for good, so that none is asked for twice."""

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
    """`x` has the columns that the model sees, under their `labels`. `error` is the user's mark of a failed call."""

    id: int
    batch: int
    labels: tuple[str, ...]
    u: Array
    x: Array
    error: str | None


class Waiting(Exception):
    """A run cannot go on without these calls. Users see `CallsNeeded` in its place."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests = requests


class Requests:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._known: list[Request] = []

    def all(self) -> list[Request]:
        """With those that another process has added since the last look."""
        headers, last = self._store.headers(), self._known[-1].id if self._known else 0
        rows = self._store.rows("SELECT id, batch, header, u, x, error FROM asked WHERE id > ? ORDER BY id", last)
        self._known += [Request(i, n, headers[h], numbers_in(u), numbers_in(x), e) for i, n, h, u, x, e in rows]
        return self._known

    def of(self, labels: Sequence[str], u: Array, x: Array, *, by_draw: bool) -> list[Request]:
        """One for each row. New ones form the next batch. Rows with one x share one, unless `by_draw`."""
        with self._store.writing():
            found = self._nearby(labels, u, x)
            if all(found):
                return [own for own in found if own]
            known = self._known
            first, batch = (known[-1].id + 1, known[-1].batch + 1) if known else (_first_id(x[0]), 1)
            same = {} if by_draw else {own.x.tobytes(): own for own in known if own.labels == tuple(labels)}
            new: list[Request] = []
            for row in (row for row, own in enumerate(found) if own is None):
                key = x[row].tobytes() + u[row].tobytes() * by_draw
                if key not in same:
                    same[key] = Request(first + len(new), batch, tuple(labels), u[row], x[row], None)
                    new.append(same[key])
                found[row] = same[key]
            header = self._store.header(labels)
            rows = ((own.id, batch, header, *rows_as_bytes([own.u, own.x])) for own in new)
            self._store.change("INSERT INTO asked VALUES (?, ?, ?, ?, ?, NULL)", rows)
        return [own for own in found if own]

    def mark(self, errors: dict[int, str | None]) -> None:
        self._store.change("UPDATE asked SET error = ? WHERE id = ?", zip(errors.values(), errors))
        self._known = []

    def _nearby(self, labels: Sequence[str], u: Array, x: Array) -> list[Request | None]:
        known = [own for own in self.all() if set(own.labels) == set(labels) and len(own.u) == u.shape[1]]
        if not known:
            return [None] * len(u)
        points = floats([in_order(own, labels) for own in known])
        slack = _SAME * (100 * np.abs(x) + points.std(axis=0))
        near = spatial.KDTree([own.u for own in known]).query_ball_point(u, _SAME, p=np.inf, return_sorted=True)
        return [
            next((known[i] for i in rows if (np.abs(points[i] - point) <= room).all()), None)
            for rows, point, room in zip(near, x, slack)
        ]


def in_order(request: Request, labels: Sequence[str]) -> Array:
    if request.labels == tuple(labels):
        return request.x
    return floats(list(map(dict(zip(request.labels, request.x)).__getitem__, labels)))


def _first_id(point: Array) -> int:
    """Each store counts from its own start, so that another store's results are seen to be foreign.

    It has six digits, which a spreadsheet leaves as they are.
    """
    digest = key_of(" ".join(f"{value:.5g}" for value in point).encode())
    return 1000 * (100 + int.from_bytes(digest) % 800) + 1
