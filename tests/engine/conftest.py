import pytest

from tests.simulator.bench import filled


@pytest.fixture(params=["journal", "bitmap"])
def consistency(request):
    return request.param


@pytest.fixture
def bench(consistency):
    """4+2, running, and full of `bench.data`."""
    return filled(consistency=consistency)
