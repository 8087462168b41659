"""A resolved study as JSON text and named arrays: enough to rerun it without its files."""

import hashlib
import json
from dataclasses import fields
from typing import Any

import numpy as np

from lemfast._feeder import Feeder
from lemfast._readers.series.recording import Recording
from lemfast._study import keys
from lemfast._study.study import Study

_KINDS = {"Feeder": Feeder, "Recording": Recording}
_PROVENANCE = {"files", "file", "line", "unread", "notes"}  # says where data came from, and changes no result


def dump(study: Study, read: dict[str, Any], notes: tuple[str, ...]) -> tuple[str, dict[str, np.ndarray]]:
    arrays, entries = {}, []
    for number, (key, item) in enumerate(read.items()):
        plain = {}
        for name, value in _contents(item).items():
            if isinstance(value, np.ndarray):
                arrays[f"input{number}_{name}"] = value
            else:
                plain[name] = value
        entries.append({"key": key, "kind": type(item).__name__, "fields": plain})
    return json.dumps({"study": keys.as_dict(study), "inputs": entries, "notes": notes}), arrays


def restore(text: str, arrays: dict[str, np.ndarray]) -> tuple[Study, dict[str, Any], tuple[str, ...]]:
    stored, read = json.loads(text), {}
    for number, entry in enumerate(stored["inputs"]):
        prefix = f"input{number}_"
        values = {name: tuple(v) if isinstance(v, list) else v for name, v in entry["fields"].items()}
        values |= {
            name.removeprefix(prefix): np.asarray(arrays[name]) for name in arrays if name.startswith(prefix)
        }
        read[entry["key"]] = _KINDS[entry["kind"]](**values)
    return Study(**stored["study"]), read, tuple(stored["notes"])


def fingerprint(study: Study, read: dict[str, Any]) -> str:
    """A digest of the settings and the data read, whatever the files are called."""
    paths: dict[str, int] = {}

    def anonymous(key: str, value: Any) -> Any:
        if key in ("path", "coordinates"):
            return paths.setdefault(repr(value), len(paths))
        if key.endswith((".path", ".coordinates")):
            return [anonymous("path", item) for item in value]
        if isinstance(value, dict) and key != "where":
            return {name: anonymous(name, item) for name, item in value.items()}
        return value

    digest = hashlib.sha256(json.dumps(anonymous("", keys.as_dict(study))).encode())
    for item in read.values():
        for name, value in _contents(item).items():
            if name not in _PROVENANCE:
                is_array = isinstance(value, np.ndarray)
                digest.update(json.dumps([name, value.shape if is_array else value]).encode())
                digest.update(value.astype("<f8").tobytes() if is_array else b"")
    return digest.hexdigest()


def _contents(item: Feeder | Recording) -> dict[str, Any]:
    """The fields that differ from their defaults, so without the infinite limits that JSON cannot hold."""
    pairs = ((field, getattr(item, field.name)) for field in fields(item))
    return {f.name: value for f, value in pairs if isinstance(value, np.ndarray) or value != f.default}
