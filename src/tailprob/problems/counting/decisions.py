"""Stores the choices that led to an offline question's calls, so that any processor makes them again.

An offline question is replayed from its start whenever new results are told. The last bits of a fit differ between
processors, so a choice made afresh would soon ask for other calls, and waste those that were told. Only choices are
kept: what the calls show is always worked out anew.

A *question* is one request of the user's, such as an optimisation. It is *offline* if the user runs the model elsewhere
and *tells* the results to the *store*, a database of calls. A *topic* names one kind of choice, and its *turn* counts
how often that choice has come up so far.
"""

import json
from collections import Counter
from typing import Any, TypeVar, cast

import numpy as np

from tailprob.models.storage.store import Store
from tailprob.models.storage.store_format import key_of

Choice = TypeVar("Choice")
_DTYPES = {"f": float, "i": np.intp, "b": bool}


class Decisions:
    """The choices of one question, by topic and in their order.

    Parameters
    ----------
    store : Store, optional
        Where the choices are kept. Without one, each choice stands as it is given.
    question : str
        A text that stands for all that the choices depend on.
    """

    def __init__(self, store: Store | None = None, question: str = "") -> None:
        self._store = store
        self._question = question
        self._turns = Counter[str]()

    def depend_on(self, *more: object) -> None:
        """Add things that the later choices depend on. Their repr must be the same in every process."""
        self._question += repr(more)

    def kept(self, topic: str, choice: Choice, *, is_binding: bool = True) -> Choice:
        """Return the choice that was first stored for this turn of the `topic`, or else the `choice` given.

        Each use advances the topic's turn, and stores the choice if none is stored yet. Unless `is_binding`, it is not
        stored, so a later run may overrule it. A choice may hold numbers, arrays, tuples and lists.
        """
        if self._store is None:
            return choice
        self._turns[topic] += 1
        key = key_of(repr((self._question, topic, self._turns[topic])).encode())
        with self._store.writing():
            if is_binding:
                encoded = json.dumps(_to_json(choice))
                self._store.change("INSERT OR IGNORE INTO decisions VALUES (?, ?)", [(key, encoded)])
            rows = self._store.rows("SELECT value FROM decisions WHERE key = ?", key)
        if not rows:
            return choice
        return cast(Choice, json.loads(rows[0][0], object_hook=_from_json))


def _to_json(value: Any) -> Any:
    """Return a choice's `value` as data that JSON can hold. Arrays and tuples become objects that name their kind."""
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape, "kind": value.dtype.kind}
    if isinstance(value, tuple):
        return {"tuple": [_to_json(item) for item in value]}
    if isinstance(value, list):
        return [_to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_json(entry: dict[str, Any]) -> Any:
    """Return the tuple or the array that `entry`, a JSON object from `_to_json`, stands for."""
    if "tuple" in entry:
        return tuple(entry["tuple"])
    return np.array(entry["array"], _DTYPES[entry["kind"]]).reshape(entry["shape"])
