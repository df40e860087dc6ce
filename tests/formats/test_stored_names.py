"""The names in saved files are a format of their own, whatever the code calls its classes and fields."""

import importlib
import json
from dataclasses import dataclass, field
from pathlib import Path

from tailprob.basics import records


def test_every_stored_name_is_still_known():
    for module in ("tailprob.cli.session", "tailprob.design.life.lifetimes"):
        importlib.import_module(module)
    stored = json.loads(Path(__file__).with_name("stored-names.json").read_text())
    assert {kind: list(records.stored_names(known)) for kind, known in records.Record._kinds.items()} == stored


def test_a_class_and_a_field_may_be_renamed(monkeypatch):
    monkeypatch.setattr(records.Record, "_kinds", {})

    @dataclass(frozen=True, eq=False)
    class Renamed(records.Record, stored_as="Old"):
        clearer: int = field(metadata=records.stored_as("terse"))

    document = {"record": "Old", "fields": {"terse": 3}}
    assert records.decode(document).clearer == 3
    assert records.encode(Renamed(3)) == document
