"""The result file: its layout, its tables, and how they are shown and exported."""

from lemfast._results.results import Results, open

__all__ = ["Results", "open"]
