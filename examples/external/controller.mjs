// A controller for qnet, in JavaScript. docs/guides/external.md builds it up in these steps.
// Step 1: answer every line, and let the nodes register.
import fs from "node:fs";
import readline from "node:readline";

let init, timing, now, send;
let state = { nodes: {}, demands: {}, schedule: { epoch: 0, follows: 0, slot: 0 } };
const on = {}; // what to do with each type of message
const everyStep = []; // what to do after a step's messages
const heard = {}; // each node's latest heartbeat
const tell = (to, type, fields) => send.push({ to, type, term: 1, ...fields });

readline.createInterface({ input: process.stdin }).on("line", (text) => {
  const line = JSON.parse(text);
  [now, send] = [line.now, []];
  if (line.type === "init") [init, timing] = [line, line.scenario.timing];
  for (const message of line.messages ?? [line]) on[message.type]?.(message);
  if (line.type === "step") for (const task of everyStep) task();
  const tick = Math.ceil(timing.period / 10);
  console.log(JSON.stringify({ send, wake: (Math.floor((now ?? 0) / tick) + 1) * tick }));
});

on.register = (m) => {
  const known = state.nodes[m.from];
  if (!known || (m.incarnation - known.incarnation || m.version - known.version) > 0) state.nodes[m.from] = m;
  tell(m.from, "register_ack", { incarnation: m.incarnation, version: m.version });
};
on.heartbeat = (m) => {
  heard[m.from] = m;
  tell(m.from, "heartbeat_ack", { sent: m.sent, received: m.arrived, replied: now, registered: m.from in state.nodes });
};

// Step 2: keep a table of demands, and tell both ends where each stands.
const isOpen = (d) => ["pending", "admitted", "suspended"].includes(d.status);
function announce(d, ends = [d.terms.src, d.terms.dst]) {
  const { serial, status, reason, terms, applications } = d;
  const fidelity = status === "admitted" ? terms.fidelity : 0;
  for (const end of ends) tell(end, "decision", { demand: terms.id, serial, status, reason, terms, applications, fidelity });
}
function decide(d, status, reason = "") {
  if (!isOpen(d) || (d.serial && d.status === status)) return;
  announce(Object.assign(d, { status, reason, serial: d.serial + 1 }));
}
const entry = ({ demand, terms, applications = ["", ""] }) =>
  (state.demands[demand] ??= { terms, applications, status: "pending", serial: 0, acknowledged: {} });
on.submit = (m) => (entry(m).serial ? announce(entry(m), [m.from]) : decide(entry(m), "pending"));
on.withdraw = (m) => (isOpen(entry(m)) ? decide(entry(m), m.status, m.reason) : announce(entry(m), [m.from]));

// Step 3: find a path, design a protocol for it, find slots for that, and install them.
const isUp = (name) => state.nodes[name]?.sitting_out === "" && now - (heard[name]?.arrived ?? 0) < 2 * timing.period;
const linkOf = (a, b) => state.nodes[a].links.find((link) => link.a === b || link.b === b);
const isLit = (a, b) => isUp(a) && isUp(b) && linkOf(a, b).capabilities.length && linkOf(b, a).capabilities.length;
const slotsFor = (seconds) => Math.ceil((seconds * 1e9) / timing.slot);

function shortestPath({ src, dst }) {
  const paths = new Map(isUp(src) ? [[src, [src]]] : []);
  for (const [name, path] of paths)
    for (const next of state.nodes[name].links.map((link) => (link.a === name ? link.b : link.a)))
      if (!paths.has(next) && isLit(name, next)) paths.set(next, [...path, next]);
  return paths.get(dst);
}

// The even links run first, then the odd ones, and then every repeater swaps. No link's fidelity is below `least`.
function design(terms, path, least) {
  const links = path.slice(1).map((name, i) => linkOf(path[i], name));
  const settings = links.map((link) => link.capabilities.findLast(([fidelity]) => fidelity >= least));
  if (settings.includes(undefined)) return null;
  const hardware = path.map((name) => state.nodes[name].node.hardware);
  const worst = (key) => Math.max(...hardware.map((each) => each[key] ?? 0));
  const shortest = (key) => Math.min(...hardware.map((each) => each[key] ?? Infinity));
  const attempting = 2 / Math.min(...settings.map(([, rate]) => rate)); // twice the mean time of the slowest link
  const [n, length] = [links.length, slotsFor(attempting + worst("move_time"))];
  const ready = n > 1 ? 2 * length + slotsFor(worst("swap_time") || 1e-9) : length;
  const span = ready + slotsFor(terms.hold ?? (terms.use === "keep" ? 0.1 : 0));
  // Each link, gate, move and wait shrinks the pair's Werner parameter. This estimate errs on the safe side.
  const attempts = attempting / Math.min(...links.map((link) => link.hardware.attempt_overhead + link.length_km / 206753));
  const decay = (n * ready * timing.slot) / 1e9 / shortest("storage_t2") + ((n - 1) * attempts) / shortest("dephasing_attempts");
  const noise = (1 - worst("gate_error")) ** (2 * n - 2) * (1 - worst("move_error")) ** (2 * n) * Math.exp((-2 / 3) * decay);
  const fidelity = (1 + 3 * noise * settings.reduce((w, [f]) => (w * (4 * f - 1)) / 3, 1)) / 4;
  if (fidelity < terms.fidelity) return null;

  // Link i is operation i, and the swap at path[i] is operation n + i - 1. It joins the pair so far with link i.
  const gates = path.slice(1, -1).map((_, i) => [n + i, "swap", i ? n + i - 1 : 0, i + 1]);
  const protocols = path.map((name, i) => {
    const steps = [i - 1, i].filter((op) => op >= 0 && op < n).map((op, qubit) => ({
      op, kind: "link", start: (op % 2) * length, end: (op % 2) * length + length, peer: path[op < i ? op : i + 1],
      qubits: [`${name}/c0`, `${name}/s${qubit}`], fidelity: settings[op][0], move_time: worst("move_time"),
    })).sort((a, b) => a.start - b.start);
    const qubits = [`${name}/s0`, `${name}/s1`];
    if (i % n === 0) return { steps, ending: { qubit: qubits[0], ready, span, fidelity, reporters: path.slice(1, -1), gates } };
    return { steps: [...steps, { op: n + i - 1, kind: "swap", start: 2 * length, end: ready, qubits, method: "swap" }] };
  });
  const success = (links.some((link) => link.hardware.heralding !== "certain") ? 1 - Math.exp(-2) : 1) ** n;
  return { path, protocols, span, success: hardware.slice(1, -1).reduce((p, each) => p * each.swap_success, success) };
}

// The fastest protocol that is good enough, or why there is none.
function choose(terms) {
  const path = shortestPath(terms);
  if (!path) return "no_path: no fibres join the two ends";
  const simple = path.every((name) => state.nodes[name].node.storage_qubits >= 2 && !state.nodes[name].node.calibration);
  if (!simple || terms.packet_size > 1 || terms.jitter || terms.rate === "max") return "unsupported: this controller cannot do that";
  const levels = path.slice(1).flatMap((name, i) => linkOf(path[i], name).capabilities.map(([fidelity]) => fidelity));
  const designs = levels.sort((a, b) => a - b).map((least) => design(terms, path, least));
  return designs.find(Boolean) ?? `fidelity: the shortest path cannot reach ${terms.fidelity}`;
}

// The cycle is one reconfiguration period. An instance has its nodes to itself, and never runs over the cycle's end.
function findStarts(terms, { path, span, success }, cycle) {
  const others = Object.values(state.demands).flatMap((d) => (d.flow?.path.some((n) => path.includes(n)) ? [d.flow] : []));
  const isFree = (slot) => others.every((flow) => flow.starts.every((at) => slot + span <= at || at + flow.span <= slot));
  const count = Math.ceil((1.25 * (terms.rate ?? terms.pairs / terms.within) * timing.period) / 1e9 / success);
  const starts = [];
  for (let slot = 0; slot + span <= cycle && starts.length < count; slot++)
    if (isFree(slot) && !(slot < starts.at(-1) + span)) starts.push(slot);
  return starts.length === count ? starts : null;
}

function install(name) {
  const parts = Object.values(state.demands).filter((d) => d.flow?.path.includes(name)).map(({ terms, flow }) => ({
    demand: terms.id, epoch: flow.epoch, ends: [terms.src, terms.dst], cycle: timing.period / timing.slot,
    first_slot: flow.first_slot, instances: [[flow.protocols[flow.path.indexOf(name)], flow.starts]],
  }));
  tell(name, "install", { ...state.schedule, parts, committed: true });
}

let plannedFor = 0; // one plan for each boundary, half a period before it
everyStep.push(function plan() {
  const [cycle, epoch] = [timing.period / timing.slot, state.schedule.epoch + 1];
  const slot = (Math.floor(now / timing.period) + 1) * cycle;
  if (now % timing.period < timing.period / 2 || slot <= Math.max(plannedFor, state.schedule.slot)) return;
  plannedFor = slot;
  const isWhole = init.scenario.topology.links.every(({ a, b }) => isLit(a, b));
  let changed = false;
  for (const d of Object.values(state.demands)) {
    const choice = isOpen(d) ? choose(d.terms) : "over";
    if (d.flow && JSON.stringify(d.flow.protocols) === JSON.stringify(choice.protocols)) continue;
    if (d.flow) [d.flow, changed] = [null, true];
    const starts = choice.path && findStarts(d.terms, choice, cycle);
    const reason = choice.path ? "capacity: there are too few free slots" : choice;
    if (starts) [d.flow, changed] = [{ ...choice, starts, epoch, first_slot: slot }, true];
    if (starts) decide(d, "admitted");
    else if (d.status !== "pending") decide(d, "suspended", reason);
    else if (isWhole) decide(d, "rejected", reason); // during an outage, a new demand waits
  }
  if (!changed) return;
  state.schedule = { epoch, follows: epoch - 1, slot };
  for (const name of Object.keys(state.nodes)) install(name);
});

// Step 4: say again what may have been lost. Heartbeats tell which epoch a node runs, and decisions are acknowledged.
on.decision_ack = (m) => (state.demands[m.demand].acknowledged[m.from] = { serial: m.serial, at: m.arrived });
everyStep.push(function repeat() {
  for (const [name, beat] of Object.entries(heard)) {
    if (beat.answered || !state.nodes[name]) continue;
    beat.answered = true;
    if (beat.epoch < state.schedule.epoch) install(name);
    for (const d of Object.values(state.demands).filter(({ terms }) => name === terms.src || name === terms.dst)) {
      const ack = d.acknowledged[name]; // a node that has restarted since then has forgotten the demand
      if (!ack || ack.serial < d.serial || (isOpen(d) && ack.at < beat.incarnation)) announce(d, [name]);
    }
  }
});

// Step 5: store the state before the reply leaves, and find it again after a restart.
let stored, resumed;
on.init = () => {
  if (fs.existsSync(`${init.folder}/state.json`)) state = JSON.parse(fs.readFileSync(`${init.folder}/state.json`));
};
everyStep.unshift(function resume() {
  if (!resumed) for (const name of Object.keys(state.nodes)) heard[name] ??= { arrived: now, answered: true };
  resumed = true;
});
everyStep.push(function store() {
  if (stored === JSON.stringify(state)) return;
  stored = JSON.stringify(state);
  fs.writeFileSync(`${init.folder}/state.new`, stored);
  fs.renameSync(`${init.folder}/state.new`, `${init.folder}/state.json`); // a kill leaves the old state or the new
});
