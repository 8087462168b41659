"""One row of the findings table."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lemfast._report.style import number

TOLERANCE = 0.1  # a table entry holds when ours is within this share of the paper's
UNKNOWN = "not computed"


class Finding(NamedTuple):
    claim: str
    paper: str
    ours: str
    holds: str


def judged(claim: str, paper: str, ours: str, holds: Any, basis: Any) -> Finding:
    """A claim whose `basis` has a gap, as after a failed solve, is left open."""
    if not np.isfinite(np.asarray(basis, float)).all():
        return Finding(claim, paper, "–", UNKNOWN)
    return Finding(claim, paper, ours, "yes" if holds else "no")


def entry(claim: str, paper: tuple[float, float], ours: tuple[float, float], digits: int) -> Finding:
    """A mean and its standard deviation, compared as printed: to `digits` decimals."""
    shown = np.round(ours, digits) + 0.0
    mean, spread = np.abs(shown - paper) <= TOLERANCE * np.abs(paper)
    found = judged(claim, with_spread(*paper, 4), with_spread(*shown), mean and spread, ours)
    if found.holds == "no" and (mean or spread):
        return found._replace(holds="mean only" if mean else "spread only")
    return found


def with_spread(mean: float, spread: float, digits: int = 3) -> str:
    return f"{number(mean, digits)} ({number(spread, digits)})"


def listed(values: Iterable[float], digits: int = 3) -> str:
    return "; ".join(number(value, digits) for value in values)
