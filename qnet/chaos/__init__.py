"""Random faults against a scenario: drawing them, judging each run, and shrinking one that fails."""

from .campaign import campaign, hunt
from .draw import with_random_faults
from .finding import Finding
from .judge import judge
from .shrinking import shrink

__all__ = ["Finding", "campaign", "hunt", "judge", "shrink", "with_random_faults"]
