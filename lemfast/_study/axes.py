"""The `[sweep]` section: axes, and the numbering of their product."""

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import product
from numbers import Real
from typing import Any

from lemfast._errors import InputError
from lemfast._study import keys
from lemfast._study.limits import MAX_AXIS_VALUES, MAX_SCENARIOS
from lemfast._study.values import as_list


def flatten(sweep: Any, prefix: str = "") -> dict[str, Any]:
    """Axes by dotted key. TOML nests a key that was written without quotes."""
    if not isinstance(sweep, Mapping):
        raise InputError(f'[sweep] takes lines such as "forecast.seed" = [0, 1], not {keys.show(sweep)}.')
    flat: dict[str, Any] = {}
    for name, values in sweep.items():
        key = f"{prefix}{name}"
        if isinstance(values, Mapping) and (key in keys.TABLES or key.endswith(".where")):
            found = flatten(values, f"{key}.")
        elif keys.is_key(key):
            found = {key: values}
        else:
            raise InputError(f"[sweep]: {keys.unknown(key)}")
        if twice := flat.keys() & found.keys():
            raise InputError(f"[sweep] has {twice.pop()} twice. Keep one.")
        flat |= found
    return flat


def expand(sweep: Any) -> dict[str, list[Any]]:
    """Each axis as a list of valid values."""
    axes = {key: _values(key, values) for key, values in flatten(sweep).items()}
    count = math.prod(map(len, axes.values()))
    if count > MAX_SCENARIOS:
        sizes = " x ".join(f"{len(values):,} {key}" for key, values in axes.items())
        raise InputError(
            f"[sweep] has {count:,} scenarios ({sizes}); the limit is {MAX_SCENARIOS:,}. "
            "Use fewer values, or split the study."
        )
    if "output.detail" in axes:
        raise InputError("[sweep]: output.detail shapes the whole result file. Set it under [output].")
    try:
        return {key: [keys.validated(key, value) for value in values] for key, values in axes.items()}
    except InputError as error:
        raise InputError(f"[sweep]: {error}") from None


def _values(key: str, values: Any) -> list[Any]:
    if isinstance(values, Mapping):
        return _range(key, values)
    if isinstance(values, range):
        _check_length(key, (values.stop - values.start) // values.step)
    values = as_list(values)
    if not isinstance(values, list) or not values:
        raise InputError(
            f"[sweep]: {key} = {keys.show(values)} should be a list of one or more values, "
            "or { start = ..., stop = ..., step = ... }."
        )
    _check_length(key, len(values))
    return values


def _range(key: str, spec: Mapping[str, Any]) -> list[Any]:
    numbers = [spec.get("start"), spec.get("stop"), spec.get("step", 1)]
    fault = f"[sweep]: {key} = {keys.show(dict(spec))}"
    finite = all(isinstance(n, Real) and not isinstance(n, bool) and math.isfinite(n) for n in numbers)
    if not finite or spec.keys() - {"start", "stop", "step"}:
        raise InputError(f"{fault} should have the numbers start, stop and step, and nothing else.")
    if "step" not in spec and not all(isinstance(n, int) for n in numbers):
        raise InputError(f"{fault} needs a step.")
    # In decimal, 0.05 taken three times is 0.15, as the user would write it.
    start, stop, step = (Decimal(str(number)) for number in numbers)
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"{fault} never reaches its stop. Correct the step.")
    count = int((stop - start) / step + Decimal("1e-9")) + 1
    _check_length(key, count)
    kind = int if start == int(start) and step == int(step) else float
    return [kind(start + index * step) for index in range(count)]


def _check_length(key: str, count: int) -> None:
    if count > MAX_AXIS_VALUES:
        raise InputError(
            f"[sweep]: {key} has {count:,} values; the limit is {MAX_AXIS_VALUES:,} an axis and "
            f"{MAX_SCENARIOS:,} scenarios. Use fewer."
        )


class Grid:
    """The product of the axes, numbered from 0 with the last axis fastest.

    Most work depends on a few keys only. `distinct` and `first` take the starts of those keys, so that such
    work is done once per combination of them and not once per scenario.
    """

    def __init__(self, axes: dict[str, list[Any]]) -> None:
        self.axes = axes
        self.size = math.prod(map(len, axes.values()))
        self._strides, stride = {}, self.size
        for key, values in axes.items():
            self._strides[key] = stride = stride // len(values)

    def point(self, index: int) -> dict[str, Any]:
        if not 0 <= index < self.size:
            raise IndexError(f"There is no scenario {index}; the study has 0 to {self.size - 1}.")
        return {key: self.axes[key][self._position(index, key)] for key in self.axes}

    def first(self, index: int, starts: tuple[str, ...]) -> int:
        """The first scenario that agrees with this one on the given keys."""
        return sum(self._position(index, key) * self._strides[key] for key in self._among(starts))

    def distinct(self, starts: tuple[str, ...]) -> Iterator[int]:
        """The first scenario of each combination of the given keys."""
        offsets = [
            range(0, len(self.axes[key]) * self._strides[key], self._strides[key])
            for key in self._among(starts)
        ]
        return map(sum, product(*offsets))

    def blame(self, error: InputError, index: int, starts: tuple[str, ...]) -> InputError:
        """The error, with the swept values that led to it."""
        point = self.point(index)
        values = ", ".join(f"{key} = {keys.show(point[key])}" for key in self._among(starts))
        return InputError(f"{error} (In [sweep] at {values}.)") if values else error

    def _among(self, starts: tuple[str, ...]) -> list[str]:
        return [key for key in self.axes if key.startswith(starts)]

    def _position(self, index: int, key: str) -> int:
        return index // self._strides[key] % len(self.axes[key])
