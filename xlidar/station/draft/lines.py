"""The lines of a station file."""

import json
from typing import Any


def key(name: str, value: Any, comment: str = "") -> str:
    """A key with its value."""
    # JSON is also TOML, but for the sign between a key and its value.
    text = json.dumps(value, ensure_ascii=False, default=str, separators=(", ", " = "))
    text = "".join(one if one.isprintable() else f"\\U{ord(one):08X}" for one in text)
    return f"{name} = {text}" + (comment and f"  # {comment}")


def guess(name: str, value: Any, basis: str) -> str:
    """A key whose value neither the user nor the files have stated."""
    return key(name, value, f"guess: {basis}")
