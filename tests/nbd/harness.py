"""The real server on a thread of its own."""

import gc
import socket
import tempfile
import threading
import time
from concurrent.futures import Future
from queue import SimpleQueue

from tests.nbd.memory_export import MIB, MemoryExport
from tests.nbd.raw import PATIENCE_SECONDS, RawClient
from toleraid.drives import Pool, RingLoop
from toleraid.nbd import Limits, Server

NAME = "array"


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)


class Harness:
    """On the way out, checks that the server survived and, without the collector, freed every buffer."""

    def __init__(self, make_loop, read_only=False, size_bytes=64 * MIB, **limits):
        self.reports = []
        self.pool = Pool(128 * MIB)
        self.drained = threading.Event()
        self.loop = make_loop()
        self.export = MemoryExport(self.loop, self.pool, size_bytes, read_only)
        self.server = Server(self.loop, self.pool, self.export, NAME, self.reports.append, Limits(**limits))

        self._directory = tempfile.TemporaryDirectory()  # pytest's paths can be too long for a socket
        self.path = f"{self._directory.name}/nbd"
        self.uri = f"nbd+unix:///{NAME}?socket={self.path}"
        unix, tcp = socket.socket(socket.AF_UNIX), socket.socket()
        unix.bind(self.path)
        tcp.bind(("127.0.0.1", 0))
        self.tcp_address = tcp.getsockname()
        self.server.listen(unix)
        self.server.listen(tcp)

        self._clients = []
        self._jobs = SimpleQueue()
        self._bell, self._bell_push = socket.socketpair()
        self._stopping = False
        self._crash = None
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        gc.disable()
        self._thread.start()
        return self

    def __exit__(self, *_):
        try:
            for client in self._clients:
                client.socket.close()
            if self._crash is None:
                self.run(self.export.release)
                wait_until(lambda: self.connections() == self.pool.used_bytes == self.charged_bytes() == 0)
                self.drain()
                wait_until(self.drained.is_set)
                fence = self.server._service.fence
                assert not fence.senders and not fence.suspects
        finally:
            gc.enable()
            self._stopping = True
            self._bell_push.close()
            self._thread.join(PATIENCE_SECONDS)
            self._bell.close()
            self._directory.cleanup()
            if self._crash is not None:
                raise self._crash

    def connect(self, tcp=False, **keywords):
        self._clients.append(RawClient(self.tcp_address if tcp else self.path, **keywords))
        return self._clients[-1]

    def run(self, job):
        """Calls it on the server's thread."""
        future = Future()
        self._jobs.put((job, future))
        self._bell_push.send(b"!")
        return future.result(PATIENCE_SECONDS)

    def settle(self):
        """Lets the server take in what has been sent, so that a test can check what it did not do."""
        for _ in range(20):
            self.run(list)

    def connections(self):
        return self.run(lambda: self.server.connections)

    def drain(self):
        self.run(lambda: self.server.drain(self.drained.set))

    def charged_bytes(self):
        service = self.server._service
        return service.reads.used_bytes + service.writes.used_bytes

    def waiting_for_memory(self):
        service = self.server._service
        return len(service.reads.waiting) + len(service.writes.waiting)

    def _run(self):
        try:
            self.loop.when_readable(self._bell.fileno(), self._do_job)
            while not self._stopping:
                if isinstance(self.loop, RingLoop):
                    # It holds the GIL while it waits, so do the waiting for it.
                    time.sleep(0.0001)
                    self.loop.call_soon(list)
                self.loop.run_once()
        except BaseException as crash:
            self._crash = crash
        finally:
            self.loop.close()

    def _do_job(self):
        if self._bell.recv(1):
            job, future = self._jobs.get()
            future.set_result(job())
            self.loop.when_readable(self._bell.fileno(), self._do_job)
