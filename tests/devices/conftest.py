import pytest
import torch

from . import simulated


@pytest.fixture(params=["sim", "sim without float64", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    if request.param == "cuda":
        yield torch.device("cuda", 0)
        return
    request.getfixturevalue("sim")
    with simulated.available(float64=request.param == "sim"):
        yield torch.device(simulated.DEVICE, 0)


@pytest.fixture
def sim():
    if simulated.OBSTACLE:
        pytest.skip(simulated.OBSTACLE)
    with simulated.available():
        yield torch.device(simulated.DEVICE, 0)


def pytest_collection_finish(session):
    if not simulated.OBSTACLE and any(
        {"device", "sim"} & set(item.fixturenames) for item in session.items
    ):
        simulated.register()
