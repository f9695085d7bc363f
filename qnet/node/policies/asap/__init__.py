"""Swap as soon as possible: the policy of distributed control, which has no schedule.

Each link of a path attempts whenever both of its sides are free and it has its turn (turns.py). If the path needs more
fidelity than a link gives, the link first distils several pairs into one (pumping.py). A relay swaps as soon as it has
both halves, and its sides are then free again. So a path holds *segments*, each joining two halves.

    a half is lost, or too old  →  Drop      →  along the segment, to free its other half and nothing more
    the source has its half     →  Track     →  through each swap as it happens, to the destination and back
    the source has decided      →  TrackEnd  →  the destination (ends.py)

A track passes a node only by the id of the link pair that this node really swapped, so the ends never take halves that
do not belong together. Whatever is lost on the way is found by the probes that each node sends for an old half.
"""
