"""GET /metrics. Each scraper has a thread, and there are only so many, so a stalled one harms nothing."""

import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from ..common.errors import OperatorError

MOST_SCRAPERS = 16

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_CLIENT_SECONDS = 10.0
_ACCEPT_RETRY_SECONDS = 0.1


class Endpoint:
    def __init__(self, address: tuple[str, int], page: Callable[[], bytes]) -> None:
        self.address = address
        self.page = page
        self._listener = _listen(*address)
        self._scrapers: list[socket.socket] = []
        self._lock = threading.Lock()
        self._closed = False
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """The port is free when this returns."""
        self._closed = True
        _hang_up(self._listener)  # Closing alone would not end the accept().
        self._thread.join()
        self._listener.close()
        with self._lock:
            for scraper in self._scrapers:
                _hang_up(scraper)

    def _accept(self) -> None:
        while not self._closed:
            try:
                scraper, peer = self._listener.accept()
            except OSError:
                if not self._closed:  # Out of descriptors, until some clients leave.
                    time.sleep(_ACCEPT_RETRY_SECONDS)
                continue
            with self._lock:
                if len(self._scrapers) >= MOST_SCRAPERS:
                    _hang_up(self._scrapers.pop(0))  # The oldest, since a working scraper is soon done.
                self._scrapers.append(scraper)
            threading.Thread(target=self._converse, args=(scraper, peer), daemon=True).start()

    def _converse(self, scraper: socket.socket, peer: Any) -> None:
        try:
            with suppress(OSError):
                _Handler(scraper, peer, self)  # type: ignore[arg-type]
        finally:
            with self._lock, scraper, suppress(ValueError):
                self._scrapers.remove(scraper)


class _Handler(BaseHTTPRequestHandler):
    server: Endpoint  # type: ignore[assignment]
    timeout = _CLIENT_SECONDS

    def do_GET(self) -> None:
        if self.path.partition("?")[0] not in ("/metrics", "/"):
            self.send_error(HTTPStatus.NOT_FOUND, explain="The metrics are at /metrics")
            return
        page = self.server.page()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", _CONTENT_TYPE)
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(page)

    do_HEAD = do_GET

    def log_message(self, format: str, *arguments: Any) -> None:
        """Scrapes are not events for the daemon's log."""


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", None) or 0
        reason = os.strerror(code) if code > 0 else "no such host"
        where = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        raise OperatorError(
            f"Cannot serve metrics on {where}: {reason}. "
            "Give each array an address of its own, in metrics.listen or with --metrics."
        ) from None


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
