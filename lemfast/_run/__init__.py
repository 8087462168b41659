"""From a study to a result file: which days to solve, solving them durably, and gathering the tables."""

from lemfast._run.runner import run

__all__ = ["run"]
