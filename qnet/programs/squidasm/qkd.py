"""What scripts import from `squidasm.util.qkd_routine`."""

import random
from typing import Any

from bitarray import bitarray
from netqasm.sdk.classical_communication.message import StructuredMessage

from .program import ProgramContext
from .routines import Routine


class QKDRoutine:
    @staticmethod
    def run(
        context: ProgramContext, peer_name: str, is_init: bool, num_epr: int, num_test_bits: int | None = None
    ) -> Routine:
        """BBM92 without error correction. Returns the raw key, and the share of errors among the test bits."""
        socket, pairs = context.csockets[peer_name], context.epr_sockets[peer_name]

        def exchange(header: str, ours: Any) -> Routine:
            socket.send_structured(StructuredMessage(header, ours))
            return (yield from socket.recv_structured()).payload

        bases, outcomes = [random.getrandbits(1) for _ in range(num_epr)], []
        for in_x in bases:
            (half,) = pairs.create_keep() if is_init else pairs.recv_keep()
            if in_x:
                half.H()
            outcome = half.measure()
            yield from context.connection.flush()
            outcomes.append(int(outcome))
        their_bases = yield from exchange("Bases", bases)
        sifted = [index for index in range(num_epr) if bases[index] == their_bases[index]]
        if is_init:
            tested = random.sample(sifted, min(len(sifted), num_epr // 4 if num_test_bits is None else num_test_bits))
            socket.send_structured(StructuredMessage("Test indices", tested))
        else:
            tested = (yield from socket.recv_structured()).payload
        theirs = yield from exchange("Test outcomes", [outcomes[index] for index in tested])
        errors = sum(outcomes[index] != bit for index, bit in zip(tested, theirs, strict=True))
        key = [outcomes[index] for index in sorted(set(sifted) - set(tested))]
        return bitarray(key), errors / len(tested) if tested else float("nan")
