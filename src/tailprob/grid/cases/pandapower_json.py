"""Making a pandapower JSON file safe to load.

pandapower imports whatever module such a file names. So it is given only the file's numbers, its text, and its tables
of those.
"""

import json
from typing import Any

# These keys of a stored table, beside its dtypes, say how pandas should read it.
_FRAME_OPTIONS = ("orient", "index_name", "column_name")


def plain_json(text: str) -> str:
    """Return the JSON of a pandapower network without any object that could make pandapower import a module."""
    document = json.loads(text)
    if document["_class"] != "pandapowerNet":
        raise ValueError("it holds no network")
    entries = json.loads(document["_object"]) if isinstance(document["_object"], str) else document["_object"]
    plain_entries = {key: entry for key, entry in entries.items() if _is_scalar(entry)}
    for key, entry in entries.items():
        if not (isinstance(entry, dict) and entry.get("_class") == "DataFrame"):
            continue
        if key == "controller":
            # Under its own name, pandapower would look into the objects of this table.
            plain_entries["controllers"] = _plain_table(entry, keeps_text=False)
        else:
            plain_entries[key] = _plain_table(entry, keeps_text=True)
    options = entries.get("user_pf_options", {})
    plain_entries["user_pf_options"] = {
        key: value for key, value in options.items() if _is_scalar(value) and key[0] != "_"
    }
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": plain_entries})


def _is_scalar(value: Any) -> bool:
    """Return whether a JSON value is neither an object nor a list."""
    return not isinstance(value, dict | list)


def _plain_table(stored: dict[str, Any], *, keeps_text: bool) -> dict[str, Any]:
    """Return a stored pandas table with only its numbers and truth values, and its text if `keeps_text`.

    `stored` is the JSON object that pandapower wrote for the table, and the result has the same form. Every other cell
    becomes None.
    """
    kept_types = (bool, int, float, str) if keeps_text else (bool, int, float)
    frame = json.loads(stored["_object"])
    frame["data"] = [[cell if isinstance(cell, kept_types) else None for cell in row] for row in frame["data"]]
    table: dict[str, Any] = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(frame)}
    table |= {option: str(stored[option]) for option in _FRAME_OPTIONS if option in stored}
    table["dtype"] = {str(name): str(dtype) for name, dtype in stored.get("dtype", {}).items()}
    return table
