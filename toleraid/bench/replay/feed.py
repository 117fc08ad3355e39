"""Reading the trace in a process of its own, where a slow pipe or a block of bzip2 delays no request."""

import multiprocessing
import os
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from multiprocessing.connection import Connection

from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.signals import hold_signals

from .reading import Source
from .schedule import Pace, Request, schedule
from .summary import Summary

_BATCH_REQUESTS = 128
_READ_AHEAD_REQUESTS = 16384
_NICENESS = 10


class Feed:
    def __init__(self, pipe: Connection | None, requests: Iterable[Request] = ()) -> None:
        """Without a pipe, `requests` are all that there are."""
        self.requests = deque(requests)
        self.summary = Summary()
        """Of what has been received."""
        self.ended = pipe is None
        self._pipe = pipe

    def fileno(self) -> int:
        assert self._pipe
        return self._pipe.fileno()

    @property
    def wants_more(self) -> bool:
        return not self.ended and len(self.requests) < _READ_AHEAD_REQUESTS

    def receive(self) -> None:
        """Waits for one batch. Raises OperatorError."""
        assert self._pipe
        try:
            message = self._pipe.recv()
        except EOFError:
            raise OperatorError("The process that reads the trace ended before the trace did.") from None
        if isinstance(message, OperatorError):
            raise message
        batch, self.summary, warned = message
        for warning in warned:
            warnings.warn(warning, stacklevel=1)
        self.requests.extend(batch)
        self.ended = len(batch) < _BATCH_REQUESTS


@contextmanager
def open_feed(source: Source, pace: Pace) -> Iterator[Feed]:
    """Returns with the first requests at hand, so most bad traces are refused before anything is sent."""
    context = multiprocessing.get_context("fork")  # The child keeps standard input.
    ours, theirs = context.Pipe(duplex=False)
    reader = context.Process(target=_read, args=(source, pace, ours, theirs), daemon=True)
    reader.start()
    try:
        theirs.close()
        feed = Feed(ours)
        while feed.wants_more:
            feed.receive()
        yield feed
    finally:
        reader.kill()
        reader.join()
        ours.close()


def _read(source: Source, pace: Pace, parents_end: Connection, pipe: Connection) -> None:
    hold_signals()  # The parent ends it.
    parents_end.close()
    os.nice(_NICENESS)
    summary = Summary()
    requests = schedule(source, pace, summary)
    # The parent shows the warnings, since only it knows which were shown before.
    with suppress(BrokenPipeError), warnings.catch_warnings(record=True) as caught:
        try:
            while True:
                batch = list(islice(requests, _BATCH_REQUESTS))
                pipe.send((batch, summary, [each.message for each in caught]))
                caught.clear()
                if len(batch) < _BATCH_REQUESTS:
                    return
        except OperatorError as error:
            pipe.send(error)
