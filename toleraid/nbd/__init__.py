"""The Network Block Device protocol: a server for one export, and a small client."""

from .client import Client
from .export import Export
from .limits import Limits
from .server import Server
from .wire import MAX_PAYLOAD_BYTES

__all__ = ["MAX_PAYLOAD_BYTES", "Client", "Export", "Limits", "Server"]
