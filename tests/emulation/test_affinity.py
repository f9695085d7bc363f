"""A small run keeps its processes on one CPU only while that is quicker."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from qnet.emulation.affinity import AffinityTuner, place


class Machine:
    """One on which a wake takes a given time, with the processes spread or confined."""

    def __init__(self):
        self.confined = False
        self.tuner = AffinityTuner(lambda confined: setattr(self, "confined", confined))

    def share_confined(self, spread, confined, seconds=10):
        """Of the time, over rounds of one to three wakes."""
        spent, rounds = {False: 0.0, True: 0.0}, 0
        while sum(spent.values()) < seconds:
            rounds += 1
            wakes = 1 + rounds % 3
            took = wakes * (confined if self.confined else spread)
            spent[self.confined] += took
            self.tuner.observe(took, wakes)
        return spent[True] / sum(spent.values())


def test_the_quicker_way_is_kept_and_a_change_of_the_machine_is_followed():
    machine = Machine()
    assert machine.share_confined(spread=150e-6, confined=100e-6) > 0.9
    assert machine.share_confined(spread=150e-6, confined=400e-6) < 0.2  # another program has taken that CPU
    assert machine.share_confined(spread=150e-6, confined=100e-6) > 0.8


def test_processes_stay_spread_where_that_is_quicker():
    assert 0 < Machine().share_confined(spread=60e-6, confined=100e-6) < 0.1


TWO_THREADS = "import threading; threading.Thread(target=input).start(); print(flush=True)"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a process choose its CPUs")
def test_every_thread_is_placed_and_a_process_that_has_ended_is_passed_over():
    allowed = os.sched_getaffinity(0)
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    with subprocess.Popen([sys.executable, "-c", TWO_THREADS], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        threads = [int(task.name) for task in Path(f"/proc/{child.pid}/task").iterdir()]
        for cpus in ({min(allowed)}, allowed):
            place([ended.pid, child.pid], cpus)
            assert [os.sched_getaffinity(thread) for thread in threads] == [cpus, cpus]
        child.communicate(b"\n")
