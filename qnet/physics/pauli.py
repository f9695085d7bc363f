"""Pauli frames. A qubit is two hidden bits, x + 2z, and so is a Pauli error: applying one is an XOR."""

import struct
from functools import lru_cache
from hashlib import blake2b

X, Z, Y = 1, 2, 3

ROTATED = (0, X, Y, Z)  # DEJMPS's rotation exchanges Y and Z
TWIRLS = ((0, X, Z, Y), (0, Z, Y, X), (0, Y, X, Z))  # one of these at random makes the three errors equally likely
READS = {"Z": (0, 1, 0, 1), "X": (0, 0, 1, 1), "Y": (0, 1, 1, 0)}  # the bit that each basis reads from a frame

_WORDS = struct.Struct("<4Q").unpack
_NEW_HASH = blake2b(digest_size=32).copy  # a copy is made in half the time


def shared_words(key: str) -> tuple[int, ...]:
    """Four random 64-bit words, the same for everyone who knows the key."""
    state = _NEW_HASH()
    state.update(key.encode())
    return _WORDS(state.digest())


@lru_cache(maxsize=256)  # nodes that run in one process ask for the same one in turn
def shared_choice(seed: int, purpose: str, demand: str, pair: int, op: int = 0) -> int:
    """0, 1 or 2, the same at all nodes of an instance."""
    return shared_words(f"{seed}|{purpose}|{pair}|{op}|{demand}")[0] % 3
