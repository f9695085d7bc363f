"""A node's device as an outside program. It needs only the standard library.

    qnet run demo --external-device A="python examples/external/device.py"

A driver for real hardware would start a pulse sequence in `start`, and answer when that has ended. This one stands in
for the hardware with two classical bits for each qubit, x + 2z, and has no noise of its own.
"""

import json
import random
import sys

X, Z = 1, 2
READS = {"Z": (0, 1, 0, 1), "X": (0, 0, 1, 1), "Y": (0, 1, 1, 0)}  # what each basis reads from the two bits

qubits = {}  # the bits of each qubit that holds half of a pair
running = {}  # the answer to each operation that has not ended, by its id


def take(qubit):
    return qubits.pop(qubit) if qubit in qubits else random.getrandbits(2)


def cnot(control, target):
    return control ^ (target & Z), target ^ (control & X)


def start(operation):
    """Return when the operation ends and its outcome, or None if it never ends."""
    step, now = operation.get("step"), operation["time"]
    if operation["type"] == "attempt":
        herald = operation["station"]["herald"]
        if herald is None:  # in slots it fails at once; in a window it goes on until it is cancelled
            return None if operation["interval"] else (now, None)
        qubits[step["qubits"][1]] = operation["station"]["bits"]
        return max(now, herald) + round(step["move_time"] * 1e9), herald
    if operation["type"] == "gate":
        first, second = map(take, step["qubits"])
        end = operation["interval"][1] if operation["interval"] else now
        if step["kind"] == "swap":
            control, target = cnot(first, second)
            return max(now, end), target & X | control & Z
        if step["method"] != "dejmps":
            sys.exit("this device only distils by DEJMPS; use --set hardware=nv")
        qubits[step["qubits"][0]], measured = cnot(*((0, 1, 3, 2)[bits] for bits in (first, second)))
        return max(now, end), measured & X
    if operation["type"] == "release":
        for qubit in operation["qubits"]:
            qubits.pop(qubit, None)
    elif operation["type"] == "move":
        qubits[operation["target"]] = take(operation["qubit"])
    elif operation.get("basis"):
        return now, READS[operation["basis"]][take(operation["qubit"])]
    return None


random.seed(json.loads(input())["seed"])
print("{}", flush=True)
for text in sys.stdin:
    line = json.loads(text)
    for operation in line["submit"]:
        if operation["type"] == "cancel":
            running.pop(tuple(operation["id"]), None)
        elif end := start(operation):
            running[tuple(operation["id"])] = {"id": operation["id"], "time": end[0], "outcome": end[1]}
    done = [running.pop(name) for name, answer in list(running.items()) if answer["time"] <= line["now"]]
    wake = min((answer["time"] for answer in running.values()), default=None)
    print(json.dumps({"done": done, "wake": wake}), flush=True)
