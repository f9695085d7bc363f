"""Hardware parameters and the built-in profiles. docs/reference/physics.md gives each value's meaning and source."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

from .optional import OPTIONAL

FIBRE_KM_PER_SECOND = 206_753.0
BRIGHT_STATE_POPULATIONS = tuple(0.1 + step * 0.4 / 9 for step in range(8))  # those of the published table
LIFETIMES = ("storage_t1", "storage_t2", "comm_t1", "comm_t2", "dephasing_attempts")  # fields of NodeHardware


@dataclass(frozen=True)
class NodeHardware:
    """A processing node. The defaults are noiseless; None means that the decay does not happen."""

    storage_t1: float | None = None
    """A storage qubit's relaxation time, in seconds."""
    storage_t2: float | None = None
    """A storage qubit's coherence time, in seconds."""
    comm_t1: float | None = None
    """A communication qubit's relaxation time, in seconds."""
    comm_t2: float | None = None
    """A communication qubit's coherence time, in seconds."""
    dephasing_attempts: float | None = None
    """The number of link attempts after which a storage qubit's coherence has fallen to 1/e."""
    gate_error: float = 0.0
    """The chance that a two-qubit gate leaves its qubits fully mixed. `gate_noise` says whether together."""
    move_error: float = 0.0
    """The chance that a move to a storage qubit leaves the qubit fully mixed."""
    readout_error_0: float = 0.0
    """The chance of reading a 0 as 1."""
    readout_error_1: float = 0.0
    """The chance of reading a 1 as 0."""
    swap_time: float = 1e-3
    """Seconds that a swap takes."""
    distill_time: float = 526e-6
    """Seconds that a distillation takes."""
    move_time: float = 961e-6
    """Seconds that a move to a storage qubit takes."""
    exclusive: bool = False
    """Whether the node does only one operation at a time."""
    distillation: Literal["bbpssw", "dejmps"] = "bbpssw"
    """The distillation method that it uses."""
    swap_success: float = field(default=1.0, metadata=OPTIONAL)
    """The chance that a swap works. One that fails says so, and loses both pairs."""
    device: str | None = field(default=None, metadata=OPTIONAL)
    """The name of a plug-in in place of the built-in physical layer."""
    gate_noise: Literal["joint", "independent"] = field(default="joint", metadata=OPTIONAL)
    """Whether `gate_error` is one chance for both qubits of a gate, or a chance for each qubit alone."""
    init_time: float = field(default=0.0, metadata=OPTIONAL)
    """Seconds that a program's new qubit takes to initialise."""
    single_qubit_gate_time: float = field(default=0.0, metadata=OPTIONAL)
    """Seconds that a program's gate on one qubit takes."""
    two_qubit_gate_time: float = field(default=0.0, metadata=OPTIONAL)
    """Seconds that a program's gate on two qubits takes."""
    measure_time: float = field(default=0.0, metadata=OPTIONAL)
    """Seconds that a program's measurement takes."""
    init_error: float = field(default=0.0, metadata=OPTIONAL)
    """The chance that a program's new qubit is fully mixed."""
    single_qubit_gate_error: float = field(default=0.0, metadata=OPTIONAL)
    """The chance that a program's gate on one qubit leaves it fully mixed."""


@dataclass(frozen=True)
class LinkHardware:
    """A fibre with a heralding station at its midpoint."""

    heralding: Literal["certain", "geometric"] = "certain"
    """With `geometric`, each attempt succeeds by chance. With `certain`, a link always makes its pair in time."""
    attempt_overhead: float = 3.5e-6
    """Seconds of local work in each attempt, apart from the time in the fibre."""
    visibility: float = 0.9
    """How well the photons from the two ends interfere, from 0 to 1."""
    detection: float = 1.975e-3
    """The chance that an emitted photon is detected, before fibre loss."""
    loss_db_per_km: float = 0.0
    """The fibre's attenuation."""
    scheme: Literal["single-click", "double-click"] = field(default="single-click", metadata=OPTIONAL)
    """Whether a herald takes one detected photon or two."""
    modes: int = field(default=1, metadata=OPTIONAL)
    """How many attempts are made at once. One success among them is enough."""
    dark_counts: float = field(default=0.0, metadata=OPTIONAL)
    """The chance that a detector clicks without a photon."""
    bright_state: float | None = field(default=None, metadata=OPTIONAL)
    """For single-click: one fixed bright-state population α, in place of a choice among several."""
    preparation_time: float = field(default=0.0, metadata=OPTIONAL)
    """Seconds before the first attempt for each pair."""
    phase_noise: float = field(default=0.0, metadata=OPTIONAL)
    """For single-click: the standard deviation of the phase between the two ends' photons, in degrees."""
    double_excitation: float = field(default=0.0, metadata=OPTIONAL)
    """The chance that a node emits a second photon, which dephases its qubit."""

    def attempt_time(self, length_km: float) -> float:
        """One attempt: local work, then the way to the midpoint and back."""
        return self.attempt_overhead + length_km / FIBRE_KM_PER_SECOND

    def capabilities(self, length_km: float) -> tuple[tuple[float, float], ...]:
        """The choices of fidelity, and of pairs per second while the link attempts. The best fidelity is first."""
        detected = self.detection * 10 ** (-self.loss_db_per_km * length_km / 2 / 10)
        if self.scheme == "double-click":
            heralds = [self._double_click(detected)]
        else:
            alphas = (self.bright_state,) if self.bright_state else BRIGHT_STATE_POPULATIONS
            heralds = [self._single_click(detected, alpha) for alpha in alphas]
        capabilities = []
        for fidelity, chance in heralds:
            in_any_mode = -math.expm1(self.modes * math.log1p(-chance)) if chance < 1 else 1.0
            capabilities.append((round(fidelity, 4), float(f"{in_any_mode / self.attempt_time(length_km):.4g}")))
        return tuple(capabilities)

    def _single_click(self, detected: float, alpha: float) -> tuple[float, float]:
        """The fidelity and the chance of a herald in one mode. A false herald leaves a fully mixed pair."""
        phase = math.exp(-(math.radians(self.phase_noise) ** 2) / 2)
        fidelity = (1 - alpha) * (1 + math.sqrt(self.visibility) * phase * (1 - self.double_excitation) ** 2) / 2
        return _with_false_heralds(fidelity, 2 * alpha * detected, 2 * self.dark_counts)

    def _double_click(self, detected: float) -> tuple[float, float]:
        """Likewise. Both photons must arrive, unless dark counts stand in for one of them or for both."""
        lost, dark = 1 - detected, 2 * self.dark_counts
        false = 2 * detected * lost * dark + (lost * dark) ** 2
        fidelity = (1 + self.visibility * (1 - self.double_excitation) ** 2) / 2
        return _with_false_heralds(fidelity, detected**2 / 2, false)


def _with_false_heralds(fidelity: float, true: float, false: float) -> tuple[float, float]:
    return ((true * fidelity + false / 4) / (true + false) if false else fidelity), true + false


@dataclass(frozen=True)
class Profile:
    """A named choice of hardware, for nodes and for links."""

    node: NodeHardware
    """The hardware of every node."""
    link: LinkHardware
    """The hardware of every link."""


_NV_2019 = Profile(
    NodeHardware(
        storage_t1=36_000.0,
        storage_t2=1.0,
        comm_t1=3_600.0,
        comm_t2=1.46,
        dephasing_attempts=360.0,
        gate_error=0.02,
        gate_noise="independent",
        move_error=0.0533,
        readout_error_0=0.05,
        readout_error_1=0.005,
        exclusive=True,
        distillation="dejmps",
    ),
    LinkHardware(
        heralding="geometric",
        attempt_overhead=5.5e-6,
        detection=3.5e-4,
        loss_db_per_km=0.5,
        dark_counts=5e-7,
        phase_noise=15.0,
        double_excitation=0.04,
    ),
)
_NV_PROJECTED = Profile(
    replace(
        _NV_2019.node,
        storage_t2=10.0,
        dephasing_attempts=1e5,
        gate_error=0.005,
        gate_noise="joint",
        move_error=0.005,
        readout_error_0=0.005,
    ),
    LinkHardware(heralding="geometric", detection=2.216e-3, loss_db_per_km=0.2),
)
_NV_BASELINE = Profile(
    replace(
        _NV_2019.node,
        comm_t2=0.5,
        gate_error=0.06,
        move_error=0.152,
        readout_error_0=0.07,
        init_time=300e-6,
        single_qubit_gate_time=20e-6,
        two_qubit_gate_time=500e-6,
        measure_time=3.7e-6,
        init_error=0.02,
        single_qubit_gate_error=0.002,
    ),
    LinkHardware(
        heralding="geometric", detection=5.1e-4, loss_db_per_km=0.25, scheme="double-click", dark_counts=1.5e-7
    ),
)
_ION_BASELINE = Profile(
    NodeHardware(
        storage_t2=0.085,
        comm_t2=0.085,
        gate_error=0.1,
        gate_noise="independent",
        swap_time=1.634e-3,
        distill_time=1.634e-3,
        move_time=0.0,
        init_time=36e-6,
        single_qubit_gate_time=26.6e-6,
        two_qubit_gate_time=107e-6,
        measure_time=1.5e-3,
        single_qubit_gate_error=0.02,
        exclusive=True,
        distillation="dejmps",
    ),
    LinkHardware(
        heralding="geometric",
        attempt_overhead=36e-6,
        visibility=0.89,
        detection=0.111,
        loss_db_per_km=0.25,
        scheme="double-click",
        dark_counts=1.4e-5,
    ),
)
_ION_PROJECTED = Profile(
    replace(
        _ION_BASELINE.node,
        storage_t2=5.0,
        comm_t2=5.0,
        gate_error=0.005,
        gate_noise="joint",
        readout_error_0=1e-3,
        readout_error_1=1e-3,
        single_qubit_gate_error=0.0,
    ),
    replace(_ION_BASELINE.link, visibility=0.98, detection=0.3, loss_db_per_km=0.2, dark_counts=1e-6, modes=4),
)

PROFILES = {
    "ideal": Profile(NodeHardware(), LinkHardware()),
    "nv": _NV_PROJECTED,
    "nv-2019": _NV_2019,
    "nv-baseline": _NV_BASELINE,
    "ion-baseline": _ION_BASELINE,
    "ion-projected": _ION_PROJECTED,
}
"""The built-in hardware profiles, by name."""
