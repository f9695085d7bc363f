"""A protocol before it has qubits and times: a tree of links, swaps and distillations over consecutive hops."""

from collections.abc import Iterator
from typing import NamedTuple

from qnet.model import Capability


class Recipe(NamedTuple):
    """A link if it has a `capability`; else its `parts` are distilled, or lie end to end and are swapped."""

    hops: int
    need: tuple[int, int]  # the qubits that making it takes at its left and at its right end
    parts: tuple["Recipe", ...] = ()
    capability: Capability | None = None

    @property
    def is_swap(self) -> bool:
        return bool(self.parts) and self.parts[0].hops < self.hops

    def walk(self, at: int) -> Iterator[tuple[int, "Recipe"]]:
        """This recipe and all within it, each with its first site, if this one's is `at`."""
        yield at, self
        side_by_side = self.is_swap
        for part in self.parts:
            yield from part.walk(at)
            at += part.hops * side_by_side


def link(capability: Capability) -> Recipe:
    return Recipe(1, (1, 1), capability=capability)


def swap(left: Recipe, right: Recipe) -> Recipe:
    """Swaps commute, so a run of them is one recipe, whichever was the pivot."""
    parts = (left.parts if left.is_swap else (left,)) + (right.parts if right.is_swap else (right,))
    return Recipe(left.hops + right.hops, (left.need[0], right.need[1]), parts)


def distill(kept: Recipe, spent: Recipe) -> Recipe:
    """The kept pair is made first, and takes a qubit at each end while the other is made."""
    need = max(kept.need[0], spent.need[0] + 1), max(kept.need[1], spent.need[1] + 1)
    return Recipe(kept.hops, need, (kept, spent))
