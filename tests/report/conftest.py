from functools import cache

import pytest
from report.kinds import KINDS
from run.conftest import cli  # noqa: F401

import lemfast


@pytest.fixture(scope="session")
def result(tmp_path_factory):
    """Runs a kind of study, once."""
    folder = tmp_path_factory.mktemp("kinds")
    return cache(lambda kind: lemfast.run(KINDS[kind](), folder / f"{kind}.h5", workers=1, progress=False))
