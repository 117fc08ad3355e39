from contextlib import ExitStack

import pytest

from tests.nbd.harness import Harness
from toleraid.drives import RingLoop, ThreadLoop


@pytest.fixture(params=[RingLoop, ThreadLoop], ids=["ring", "threads"], scope="session")
def make_loop(request):
    try:
        request.param().close()
    except OSError as error:
        pytest.skip(f"io_uring is refused here: {error}")
    return request.param


@pytest.fixture
def serve(make_loop):
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Harness(make_loop, **settings))


@pytest.fixture
def served(serve):
    return serve()
