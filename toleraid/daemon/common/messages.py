"""What the control socket and the engine's socket carry: one JSON object a line.

A request has `command` and `arguments`. Its reply has `result`, or an `error` for the operator.
"""

import json
from typing import Any

Message = dict[str, Any]


def encode(message: Message) -> bytes:
    """Other objects go as their attributes."""
    return json.dumps(message, default=vars).encode() + b"\n"


def decode(line: bytes) -> Message:
    """Raises ValueError."""
    message = json.loads(line)
    if not isinstance(message, dict):
        raise ValueError("a message is a JSON object")
    return message
