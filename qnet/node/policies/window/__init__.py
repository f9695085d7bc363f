"""Adaptive windows: an instance is one round after another, until its window closes.

Round 0 starts at every node when the window opens. Each node runs its steps (round.py) and reports to the path's first
node, the *leader*. The leader decides the round (deciding.py) and sends every node a `RoundEnd`, which hands the pair
to the far end, if there is one, and starts the next round.

    a node's steps are done, or a gate is  →  RoundReport  →  the leader
    a node fails, or passes the cutoff     →  RoundReport  →  the leader
    the leader has decided                 →  RoundEnd     →  all others

Late and lost messages are made up for by repeats (repeats.py). A node that still misses a `RoundEnd` moves on when a
neighbour speaks of a later round. The window's end frees every qubit, and needs no message.

A message joins the agenda at the time at which the fibre delivers it, even if the operating system was slower. On a
free-running clock, the timers that end something wait a little for such mail. A round's time never goes back, so a
message that comes after one with a later time takes effect at that later time.
"""
