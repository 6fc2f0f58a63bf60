import pytest

from torch_drghmc._native import library

_SLOW = pytest.mark.slow


@pytest.fixture(
    params=[pytest.param(16, marks=_SLOW), 32, pytest.param(64, marks=_SLOW)], ids="{}-byte".format
)
def every_width(request, monkeypatch):
    built = library.load()
    assert built is not None, "The engine is not built: pip install '.[test]'"
    if request.param > built.width:
        pytest.skip("this processor has no such vectors")
    monkeypatch.setattr(built, "width", request.param)
