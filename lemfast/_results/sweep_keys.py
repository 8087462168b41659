"""Swept values as table cells."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Cell = bool | int | float | str


def axis_cells(values: Sequence[Any]) -> list[Cell]:
    """Numbers stay numbers. Anything else becomes text, so that rows can be grouped by it."""
    if all(isinstance(value, int | float) for value in values):
        return list(values)
    return [_text(value, position) for position, value in enumerate(values)]


def _text(value: Any, position: int) -> str:
    def plain(part: Any) -> str:
        return os.fspath(part) if isinstance(part, os.PathLike) else f"{type(part).__name__} {position}"

    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    if value is None or isinstance(value, int | float | list | tuple):
        return json.dumps(value, default=plain, ensure_ascii=False)
    return value if isinstance(value, str) else plain(value)


def swept_columns(axes: Mapping[str, list[Cell]], scenarios: np.ndarray) -> dict[str, np.ndarray]:
    """Each key's value in the given scenarios, which are numbered with the last key fastest."""
    if not axes:
        return {}
    positions = np.unravel_index(scenarios, [len(cells) for cells in axes.values()])
    return {
        key: np.array(cells, dtype=object if isinstance(cells[0], str) else None)[position]
        for (key, cells), position in zip(axes.items(), positions, strict=True)
    }
