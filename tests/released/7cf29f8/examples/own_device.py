"""A physical layer of your own: the built-in one, with one more noise channel and a fault that makes it worse.

python examples/own_device.py                                   # checks it, then runs the scenario below
qnet run --plugin examples/own_device.py --set nodes.A.hardware.device=unlocked-laser
qnet inject unlock node=A chance=0.4 duration=3                 # while that runs
"""

import qnet


@qnet.plugin("device", "unlocked-laser")
class UnlockedLaser(qnet.EmulatedDevice):
    """Phase noise in the laser flips the phase of 1% of new pairs, and of more while its lock is lost."""

    FAULTS = {"unlock": {"chance": 0.5}}  # noqa: RUF012 (each fault, with its parameters' defaults)

    def entangle(self, instance, step, setting):
        heralded = super().entangle(instance, step, setting)
        chance = self.faults["unlock"]["chance"] if "unlock" in self.faults else 0.01
        if heralded and self.random.random() < chance:
            self.apply(step.qubits[1], "Z")  # the qubit that now holds this node's half
        return heralded


SCENARIO = {
    "nodes": [{"name": "A", "hardware": {"device": "unlocked-laser"}}, {"name": "B"}],
    "links": [{"a": "A", "b": "B", "length_km": 5, "capabilities": [[1.0, 100]]}],
    "hardware": "ideal",
    "duration": 30,
    "demands": [{"src": "A", "dst": "B", "fidelity": 0.9, "rate": 50}],
}


def main() -> None:
    from qnet.testing import check_device

    check_device(UnlockedLaser)
    print("The device conforms.")
    for faults in ([], ["unlock node=A chance=0.3"]):
        (got,) = qnet.run(SCENARIO | {"faults": faults})["demands"]
        errors = ", ".join(f"{basis} {share:.1%}" for basis, share in got["error_rates"].items())
        print(f"{''.join(faults) or 'no fault':26} errors {errors}; {got['secret_key_rate']:.1f} secret bits/s")


if __name__ == "__main__":
    main()
