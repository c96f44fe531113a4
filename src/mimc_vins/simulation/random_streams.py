"""Random numbers that depend on their name, and not on what else is simulated."""

import hashlib

import numpy as np


def stream(seed: int, owner: str, purpose: str) -> np.random.Generator:
    """A fresh generator for one purpose of one sensor, or of the path or the world."""
    digest = hashlib.sha256(f"{seed}/{owner}/{purpose}".encode()).digest()
    return np.random.default_rng(int.from_bytes(digest, "little"))
