"""The keys of a run's summary, with their types. An expectation is checked against these before its run starts.

docs/reference/results.md says what each means.
"""

from typing import Any, Literal, NotRequired, TypedDict

from qnet.model.demand import Status
from qnet.model.fault import FaultKind
from qnet.wire.causes import DiscardCause, FailureCause

from .verdict import Verdict

Basis = Literal["X", "Y", "Z"]


class FidelityKeys(TypedDict):
    promised: float | None
    expected: float | None
    measured: float | None
    low: float | None
    high: float | None


class AskedKeys(TypedDict):
    fidelity: float
    rate: float | None
    jitter: float | None
    priority: int
    packet_size: int
    packet_window: float | None
    separation: float | None


class VerdictKeys(TypedDict):
    rate: Verdict | None
    jitter: Verdict | None
    fidelity: Verdict | None


class LatencyKeys(TypedDict):
    admitted: float | None
    first_pair: float | None
    completed: float | None


class DemandKeys(TypedDict):
    id: str
    src: str
    dst: str
    status: Status
    reason: str | None
    ended_by: Literal["count", "stop", "cancel", "refusal", "expiry"] | None
    delivered: int
    packets: int
    failed: int
    failures: dict[FailureCause, int]
    one_sided: int
    rate: float | None
    rate_low: float | None
    rate_high: float | None
    jitter: float | None
    jitter_low: float | None
    jitter_high: float | None
    fidelity: FidelityKeys
    verdict: Verdict | None
    verdicts: VerdictKeys
    excused_seconds: float
    latency: LatencyKeys
    error_rates: dict[Basis, float | None]
    compared_pairs: dict[Basis, int]
    secret_key_rate: float | None
    secret_key_rate_low: float | None
    secret_key_rate_high: float | None
    asked: AskedKeys
    instance_rate: float | None
    success_probability: float | None
    pairs_per_instance: float | None


class FaultKeys(TypedDict):
    id: int
    spec: str
    kind: FaultKind
    at: float
    ended: float | None
    time_to_detect: float | None
    time_to_recover: float | None
    pairs_lost: int
    demands: list[str]


class BlockingKeys(TypedDict):
    offered: int
    blocked: int
    probability: float | None
    low: float | None
    high: float | None


class ViolationKeys(TypedDict):
    kind: str
    time: float
    node: str
    demand: str | None
    pair: int | None
    detail: str


class OverloadKeys(TypedDict):
    at: float
    process: str
    behind_seconds: float
    suggested_speed: float


class PluginKeys(TypedDict):
    kind: str
    name: str
    sha256: str


class SummaryKeys(TypedDict):
    demands: list[DemandKeys]
    faults: list[FaultKeys]
    blocking: BlockingKeys | None
    results: NotRequired[list[dict[str, Any]]]  # of an app: for each time that it ran, what each role returned
    format: int
    qnet: str | None
    control: Literal["central", "distributed"]
    clock: Literal["virtual", "realtime"]
    seed: int
    plugins: list[PluginKeys]
    emulated_seconds: float
    complete: bool
    wall_seconds: float | None
    startup_seconds: float | None
    slowed_seconds: float | None
    overloaded: bool
    overload: OverloadKeys | None
    digest: str
    operations: int
    late_operations: int
    violations: list[ViolationKeys]
    violation_count: int
    messages: dict[Literal["heartbeats", "control", "routing", "reservation", "network", "link"], int]
    discarded_messages: dict[DiscardCause, int]
    epoch: int
    scheduled_demands: int
    qubits_held: int
    error: str | None
    warnings: list[str]
