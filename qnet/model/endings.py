"""Why a demand ended, where both its end nodes and the controller may be the first to say so."""

from .demand import Demand

NEVER_SERVED = "timeout: never served"


def never_served(terms: Demand, waited_for: str) -> str:
    """The reason of a demand that reached its `stop` while it was pending, with the reason that it had then."""
    when = f"while it waited ({waited_for})" if waited_for else "before its first schedule"
    return f"{NEVER_SERVED}: it stopped at {terms.stop:g} s, {when}"
