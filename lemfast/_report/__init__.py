"""Figures of a result, and the page that shows them."""

from lemfast._report.contents import report

__all__ = ["report"]
