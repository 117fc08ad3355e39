import pytest

from tests.monitor.feed import Feed
from toleraid.daemon.monitor.monitor import Monitor


@pytest.fixture
def make_feed(folder, cleanup):
    """Each is a start of the daemon, on the same history unless another is given."""

    def make(history=folder, name="tank", **options):
        monitor = Monitor(name, history)
        cleanup.callback(monitor.close)
        return Feed(monitor, **options)

    return make


@pytest.fixture
def feed(make_feed):
    return make_feed()
