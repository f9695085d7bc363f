"""The secret-key rate against distance, with and without a repeater, on projected trapped-ion hardware.

python examples/key_rate.py [PICTURE]      # key_rate.png; about 30 CPU seconds

Each point is a run that asks for nearly the most pairs that can be promised. The key rate follows from the rate and
the errors that were measured in it.
"""

import sys
from itertools import pairwise

from matplotlib.figure import Figure

import qnet

DISTANCES_KM = (10, 25, 50, 75, 100, 125, 150, 175, 200)
PAIRS = 1500  # in each run
FIDELITY = 0.88  # the least for any one pair; a mean below about 0.84 would leave no key


def key_rate(km: float, names: str, pairs: int = PAIRS) -> float:
    """Secret bits per second between the ends of a chain with these nodes, evenly spaced."""
    scenario = {
        "hardware": "ion-projected",
        "provision": "adaptive",
        "nodes": list(names),
        "links": [[a, b, km / (len(names) - 1)] for a, b in pairwise(names)],
        "demands": [{"src": names[0], "dst": names[-1], "fidelity": FIDELITY, "rate": 1, "basis": "random"}],
    }
    rate = 0.9 * qnet.capacity(scenario)["demands"][0]["max_rate"]
    if not rate:
        return 0.0
    scenario["demands"][0]["rate"] = rate
    period = max(1, round(pairs / rate / 40))  # slow links need long runs, which few heartbeats keep cheap
    summary = qnet.run(scenario | {"reconfiguration": period, "duration": pairs / rate + period})
    return summary["demands"][0]["secret_key_rate"] or 0.0


def main(picture: str = "key_rate.png") -> None:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="distance (km)", ylabel="secret bits/s")
    print(f"{'km':14}", *(f"{km:7}" for km in DISTANCES_KM))
    for label, names, marker in (("direct link", "AB", "o"), ("one repeater", "ARB", "s")):
        rates = [key_rate(km, names) for km in DISTANCES_KM]
        print(f"{label:14}", *(f"{rate:7.3g}" for rate in rates), flush=True)
        axes.plot(DISTANCES_KM, [rate or float("nan") for rate in rates], marker=marker, label=label)
    axes.set_title("Asymptotic BB84 key on ion-projected (a projection)")
    axes.grid(color="#e8e8e8")
    axes.legend()
    figure.savefig(picture, dpi=110)
    print(f"The picture is {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
