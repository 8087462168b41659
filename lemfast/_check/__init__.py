"""`lemfast check`: the fast solver's answers against the cvxpy reference and an AC power flow."""

from lemfast._check.findings import CheckResult
from lemfast._check.study import check

__all__ = ["CheckResult", "check"]
