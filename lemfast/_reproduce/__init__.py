"""The paper's tables and figures, and which of its findings hold."""

from lemfast._reproduce.folder import reproduce

__all__ = ["reproduce"]
