import pytest

from torch_drghmc._native import library


@pytest.fixture(params=[16, 32, 64], ids="{}-byte".format)
def every_width(request, monkeypatch):
    built = library.load()
    assert built is not None, "The engine is not built: pip install '.[test]'"
    if request.param > built.width:
        pytest.skip("this processor has no such vectors")
    monkeypatch.setattr(built, "width", request.param)
