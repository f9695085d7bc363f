"""A host's estimate of the bus's time."""

from random import Random

from qnet.hosts.remote.clock import BusClock

MS = 10**6


def ask(clock, at, offset, there, back):
    clock.observe(at + offset, at + there, at + there + back + offset)


def test_a_question_that_waited_for_the_bus_to_start_is_not_enough():
    clock = BusClock()
    for waited in range(2000, 0, -250):
        ask(clock, (5000 - waited) * MS, 0, waited * MS, MS)
        assert clock.round_trip is None
    ask(clock, 5002 * MS, 0, MS // 4, MS // 4)
    assert (clock.offset, clock.round_trip) == (0, MS // 2)


def test_a_slow_network_is_used_after_a_search():
    clock = BusClock()
    for at in range(0, 1100, 40):
        ask(clock, at * MS, 77 * MS, 20 * MS, 20 * MS)
    assert (clock.offset, clock.round_trip) == (77 * MS, 40 * MS)


def test_it_follows_drift_and_jumps_but_not_busy_spells():
    clock, random, times = BusClock(), Random(1), []
    for step in range(2000):
        at, busy = step * 250 * MS, step % 100 >= 60
        offset = at // 20_000 + (step >= 1000) * 300 * MS  # 50 parts in a million
        ask(clock, at, offset, random.randrange(10 * MS, 80 * MS) if busy else random.randrange(MS // 2), MS // 5)
        assert abs(clock.offset - offset) < MS
        times.append(clock.at(at + offset))
    assert times == sorted(times)


def test_a_bus_that_is_slow_for_long_does_not_move_a_good_estimate():
    clock = BusClock()
    ask(clock, 0, 0, MS // 10, MS // 10)
    for at in range(1000, 300_000, 1000):
        ask(clock, at * MS, 0, 40 * MS, MS // 10)
        assert clock.offset == 0


def test_it_follows_drift_on_a_network_that_has_become_slow():
    clock = BusClock()
    ask(clock, 0, 0, MS // 10, MS // 10)
    for at in range(1000 * MS, 600_000 * MS, 250 * MS):
        ask(clock, at, at // 20_000, MS, MS)
        assert abs(clock.offset - at // 20_000) < 2 * MS
