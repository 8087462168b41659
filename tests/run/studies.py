"""Small studies on the six-bus case."""

import tomllib
from pathlib import Path

import pandas as pd

import lemfast

SIX_BUS = Path(__file__).parents[1] / "cases" / "six-bus" / "study.toml"
SHARED_CASES = Path(__file__).parents[3] / "shared" / "cases"


def six_bus(sweep=None, **changes):
    """The case with no sweep or valuation of its own, and with the OU forecast in place of its column."""
    sections = tomllib.loads(SIX_BUS.read_text())
    del sections["valuation"]
    sections["feeder"]["path"] = SIX_BUS.with_name("feeder.csv")
    sections["profiles"] = {"path": pd.read_csv(SIX_BUS.with_name("day.csv")).drop(columns="pv_forecast")}
    for name, values in changes.items():
        sections[name] = sections.get(name, {}) | values
    return lemfast.Study(**sections | {"sweep": sweep or {}})


def assert_same_tables(results, expected):
    assert results.tables == expected.tables
    for table in expected.tables:
        pd.testing.assert_frame_equal(results.table(table), expected.table(table), rtol=1e-9, atol=1e-9)
