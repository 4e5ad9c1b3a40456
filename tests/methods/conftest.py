"""These fixtures run a test once with each method."""

import pytest

from stencilfun.method import Unsuitable
from tests.support.methods import ALL_METHODS


@pytest.fixture(params=ALL_METHODS, ids=lambda method: type(method).__name__)
def method(request):
    return request.param


@pytest.fixture
def solve(method, request):
    """Call an entry point with the method under test, which may decline only where marked."""
    parameters = request.node.callspec.params
    for mark in request.node.iter_markers("declined_by"):
        applies = all(parameters[name] == value for name, value in mark.kwargs["cases"].items())
        if applies and isinstance(method, mark.kwargs["kinds"]):
            request.applymarker(pytest.mark.xfail(raises=Unsuitable, strict=True))
    return lambda entry, *arguments, **options: entry(*arguments, method=method, **options)
