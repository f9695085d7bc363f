"""Random faults against a scenario: drawing them, judging each run, and shrinking one that fails."""

from .campaign import Finding, campaign, shrink
from .draw import with_random_faults
from .judge import judge

__all__ = ["Finding", "campaign", "judge", "shrink", "with_random_faults"]
