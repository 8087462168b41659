"""Studies: their keys, their sweeps, and the scenarios they resolve to."""

from lemfast._study.design import Design, resolve
from lemfast._study.overrides import parse_overrides
from lemfast._study.study import Study, bundled_studies

__all__ = ["Design", "Study", "bundled_studies", "parse_overrides", "resolve"]
