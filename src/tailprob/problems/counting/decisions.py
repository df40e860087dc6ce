"""The choices that led to an offline question's calls, kept so that any processor makes them again.

The last bits of a fit differ between processors, so a choice made afresh would soon ask for other calls, and waste
those that were told. Only choices are kept: what the calls show is always worked out anew.
"""

import json
from collections import Counter
from typing import Any, TypeVar, cast

import numpy as np

from tailprob.models.storage.store import Store
from tailprob.models.storage.store_format import key_of

Choice = TypeVar("Choice")


class Decisions:
    """`question` stands for all that the choices depend on. Without a store, each choice stands as it is given."""

    def __init__(self, store: Store | None = None, question: str = "") -> None:
        self._store, self._question, self._counts = store, question, Counter[str]()

    def depend_on(self, *more: object) -> None:
        self._question += repr(more)

    def kept(self, topic: str, choice: Choice, *, is_binding: bool = True) -> Choice:
        """The choice that was first made at this turn of the topic. It holds numbers, arrays, tuples and lists.

        One that is not binding may be overruled by a later run's.
        """
        if self._store is None:
            return choice
        self._counts[topic] += 1
        key = key_of(repr((self._question, topic, self._counts[topic])).encode())
        with self._store.writing():
            if is_binding:
                self._store.change("INSERT OR IGNORE INTO decisions VALUES (?, ?)", [(key, json.dumps(_plain(choice)))])
            found = self._store.rows("SELECT value FROM decisions WHERE key = ?", key)
        return cast(Choice, json.loads(found[0][0], object_hook=_restored)) if found else choice


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape, "kind": value.dtype.kind}
    if isinstance(value, tuple | list):
        return {"tuple": list(map(_plain, value))} if isinstance(value, tuple) else list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _restored(entry: dict[str, Any]) -> Any:
    if "tuple" in entry:
        return tuple(entry["tuple"])
    return np.array(entry["array"], {"f": float, "i": np.intp, "b": bool}[entry["kind"]]).reshape(entry["shape"])
