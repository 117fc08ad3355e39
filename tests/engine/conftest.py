import pytest

from tests.simulator.bench import Bench


@pytest.fixture(params=["journal", "bitmap"])
def consistency(request):
    return request.param


@pytest.fixture
def bench(consistency):
    """4+2, running, and full of `bench.data`."""
    bench = Bench(consistency=consistency).start()
    bench.data = bench.fill()
    return bench
