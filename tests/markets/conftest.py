from functools import partial

import pytest
from markets.answers import solved


@pytest.fixture(params=["newton", "admm"])
def method(request):
    return request.param


@pytest.fixture
def solve(method):
    """Runs a scenario that must solve, by each method in turn."""
    return partial(solved, method=method)
