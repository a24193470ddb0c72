"""Hashes of JSON values that are the same on every machine. Stored manifests hold them."""

import hashlib
import json
from typing import Any


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def random_bits(*parts: Any) -> int:
    """63 random bits, which is the size of a seed."""
    return int(digest(*parts), 16) >> 1
