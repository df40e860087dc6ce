"""Frozen records, and their JSON forms: a plain one to read, and an exact one to load again."""

import base64
import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

_ARRAY_TYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}
# A field that an earlier format lacks. While it is empty it is not stored, so old files are written back as they were.
added_later: dict[str, Any] = {"added_later": True}


def stored_as(name: str) -> dict[str, Any]:
    """Return the metadata for a dataclass field that files and JSON know by another `name` than the code does."""
    return {"stored_as": name}


class Record:
    """A dataclass that can be stored, if it is declared as `class Name(Record, stored_as="Name")`.

    That text and the fields' stored names are part of the file formats. The names in the code are free to change.
    """

    stored_kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        cls.stored_kind = stored_as or cls.__name__
        if stored_as is not None:
            Record._kinds[stored_as] = cls

    def __eq__(self, other: object) -> bool:
        """Return whether `other` is of the same class, and would be stored as the same data."""
        return type(other) is type(self) and encode(self) == encode(other)

    def __hash__(self) -> int:
        return hash(type(self))


def stored_names(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    """Return the stored fields of a record or of its class, by their names in a file.

    `kind` is the record or the class. A field that is declared with `compare=False` is not stored.
    """
    return {field.metadata.get("stored_as", field.name): field for field in dataclasses.fields(kind) if field.compare}


def _stored_fields(record: Record) -> dict[str, Any]:
    """Return a record's values by their stored names, without any `added_later` field that is empty."""
    values = {}
    for name, field in stored_names(record).items():
        value = getattr(record, field.name)
        if not (field.metadata.get("added_later") and _is_empty(value)):
            values[name] = value
    return values


def _is_empty(value: Any) -> bool:
    """Return whether a value is None, 0, False, or an empty text or mapping."""
    return value is None or (isinstance(value, Mapping | str | int) and not value)


def plain(value: Any) -> Any:
    """Return a value as lists, dicts, text and finite numbers, as strict JSON allows. Infinity and NaN become None."""
    if isinstance(value, Record):
        value = _stored_fields(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, enum.Enum):
        return value.value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def encode(value: Any) -> Any:
    """Return a value as strict JSON data from which `decode` rebuilds it bit for bit."""
    if isinstance(value, Record):
        fields = {name: encode(item) for name, item in _stored_fields(value).items()}
        return {"record": value.stored_kind, "fields": fields}
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.astype(_ARRAY_TYPES[value.dtype.kind]).tobytes()).decode()
        return {"array": value.dtype.kind, "shape": list(value.shape), "base64": data}
    if isinstance(value, Mapping):
        return {"mapping": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return plain(value)


def decode(value: Any) -> Any:
    """Rebuild a value from the data that `encode` gave. Lists come back as tuples."""
    match value:
        case {"record": kind, "fields": fields}:
            record_class = Record._kinds[kind]
            stored_fields = stored_names(record_class)
            return record_class(**{stored_fields[name].name: decode(item) for name, item in fields.items()})
        case {"array": kind, "shape": shape, "base64": data}:
            return np.frombuffer(base64.b64decode(data), _ARRAY_TYPES[kind]).reshape(shape).copy()
        case {"mapping": items}:
            return {key: decode(item) for key, item in items.items()}
        case {"float": text}:
            return float(text)
        case list():
            return tuple(decode(item) for item in value)
    return value
