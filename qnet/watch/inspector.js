// Choosing a part of the network: its state, and the faults that fit it. Also the list of faults to heal.

function inspector() {
  const panel = byId("inspector");
  // For each kind of part and fault: the values that can be set, with what they start as.
  const MESSAGE_FAULTS = {
    drop: { probability: "0.2", type: "" },
    duplicate: { probability: "0.2", type: "" },
    corrupt: { probability: "0.2", type: "" },
    delay: { seconds: "0.1", spread: "", type: "" },
  };
  const PROCESS_FAULTS = { kill: {}, pause: {}, partition: {} };
  const FIBRE_FAULTS = { cut: {}, degrade: { fidelity: "0.9", rate: "0.5" } };
  const MAINTENANCE = { maintenance: { at: "" } };
  const HINTS = { type: "any", at: "soon" };
  const FITTING = {
    node: { ...PROCESS_FAULTS, ...MAINTENANCE, degrade: { fidelity: "0.95", memory: "0.5" }, skew: { seconds: "0.02" }, ...MESSAGE_FAULTS },
    controller: { ...PROCESS_FAULTS, ...MESSAGE_FAULTS },
    link: { ...FIBRE_FAULTS, ...MAINTENANCE, ...MESSAGE_FAULTS },
    station: FIBRE_FAULTS,
    messages: MESSAGE_FAULTS,
  };
  const STATES = { kill: "killed", pause: "frozen", partition: "cut off", cut: "cut", degrade: "degraded", maintenance: "in maintenance" };
  const state = html("div");
  let part = null; // { kind, index, names }
  let opener = null; // what had the focus before the panel

  const active = () => data.faults.filter((fault) => fault.ended === null);
  const namesOf = (fault) => (fault.station ? [fault.station] : (fault.link ?? (fault.node ? [fault.node] : fault.nodes)));
  const isChosen = (kind, index) => part?.kind === kind && part.index === index;

  function faultsOn({ kind, names }) {
    return active().filter((fault) => {
      if (kind === "messages") return !namesOf(fault).length;
      if (kind === "link" && fault.fibres.some((ends) => names.every((name) => ends.includes(name)))) return true;
      return (kind === "link") === Boolean(fault.link) && names.every((name) => namesOf(fault).includes(name));
    });
  }

  const stateOf = (faults) => faults.map((fault) => STATES[fault.kind]).find(Boolean);

  function faultLine(fault, when) {
    const waits = waitingActions().findLast((done) => done.fault === fault.id)?.action;
    const onclick = () => act({ action: "heal", fault: fault.id });
    const heal = html("button", { class: "small", "data-key": `heal ${fault.id}`, "aria-label": `Heal F${fault.id}`, onclick }, "Heal");
    const text = html("span", {}, html("code", {}, fault.spec), html("span", { class: "quiet" }, ` ${when}`));
    const note = waits && html("span", {}, waitingMark(), waits === "heal" ? " to be healed" : "");
    return html("p", { class: "line" }, isRunning() && waits !== "heal" && heal, html("b", {}, `F${fault.id}`), text, note);
  }
  const actionsKey = () => [isRunning(), waitingActions().map(({ number }) => number)];
  const activeLine = (fault) => faultLine(fault, `since ${seconds(fault.at)}`);

  function facts({ kind, index, names }) {
    const process = data.processes.find(({ name }) => name === names[0]);
    if (kind === "messages") return ["A fault here acts on every classical message, or on those of one type or layer."];
    if (kind === "controller") return [`It has committed ${counted(summary.epoch, "schedule")}.`];
    if (kind === "station") return [`A heralding station with ${counted(stations[index].analysers, "analyser")} for ${counted(stations[index].links.length, "link")}.`];
    if (kind === "node") {
      const { role, qubits } = nodes[index];
      const offset = process?.offset ? `, with its clock ${figure(process.offset * 1000)} ms off` : "";
      return [
        `${role === "end" ? "An end node" : "A repeater"} with ${qubits[0]} communication and ${qubits[1]} storage qubits.`,
        process?.epoch && `At its last heartbeat it ran epoch ${process.epoch}${offset}.`,
      ];
    }
    const [settings, [heralds, windows]] = [data.capabilities[index], data.heralds[index]];
    const setting = ([fidelity, rate]) => `fidelity ${figure(fidelity)} at ${figure(rate)} pairs/s`;
    const range = [...new Set([settings[0], settings.at(-1)])].filter(Boolean).map(setting).join(" to ");
    return [
      `${figure(data.links[index][2])} km of fibre${range && `, built for ${range}`}.`,
      stationOf.has(hopKey(...data.links[index])) && `It shares the station ${stations[stationOf.get(hopKey(...data.links[index])) - nodes.length].name}.`,
      `It has heralded in ${whole(heralds)} of ${counted(windows, "link operation")}.`,
    ];
  }

  function users({ kind, index }) {
    const [a, b] = kind === "link" ? data.links[index] : [index];
    const passes = ({ route }) => route.includes(a) && (b === undefined || [-1, 1].some((step) => route[route.indexOf(a) + step] === b));
    const shares = ({ route }) => route.slice(1).some((node, hop) => stationOf.get(hopKey(route[hop], node)) === nodes.length + index);
    if (kind === "station") return flowsAt(data.now / SLOT).filter(shares);
    return kind === "link" || kind === "node" ? flowsAt(data.now / SLOT).filter(passes) : null;
  }

  function drawState() {
    const [faults, flows, sentences] = [faultsOn(part), users(part), facts(part).filter(Boolean)];
    const word = stateOf(faults) ?? (faults.length ? "faulty" : "healthy");
    const follow = ({ name, demand }) =>
      html("button", { class: "small", "data-key": name, onclick: () => toggle(demand) }, html("i", { class: "dot", style: `--tone: ${colour(demand)}` }), shortened(name, 20));
    update(state, [word, sentences, faults.map(({ id }) => id), flows?.map(({ name }) => name), actionsKey()], () => [
      html("p", { class: "caption" }, html("b", { class: `status ${!faults.length ? "met" : word === STATES.maintenance ? "frozen" : "missed"}` }, `It is ${word}. `), sentences.join(" ")),
      flows && html("p", { class: "controls caption" }, flows.length ? ["Routes:", flows.map(follow)] : "No route passes here."),
      faults.map(activeLine),
    ]);
    for (const form of panel.querySelectorAll("form, .duration")) form.hidden = !isRunning();
  }

  function faultForm([kind, values], duration) {
    const key = kind === "partition" ? "nodes" : part.kind === "controller" ? "node" : part.kind;
    const target = part.names.length ? [`${key}=${part.names.join(",")}`] : [];
    const field = ([name, value]) =>
      html("label", {}, `${name} `, html("input", { name, value, list: name === "type" ? "fault-types" : null, placeholder: HINTS[name] ?? null }));
    const inject = async (event) => {
      event.preventDefault();
      const given = [...new FormData(event.target), ["duration", duration.value]].filter(([, value]) => value.trim());
      const words = [kind, ...target, ...given.map(([name, value]) => `${name}=${value.trim()}`)];
      if (await act({ action: "inject", words })) close(); // it would hide the chart that shows the effect
    };
    return html("form", { class: "fields", onsubmit: inject }, html("button", {}, kind), Object.entries(values).map(field));
  }

  const CONTROLLER = { kind: "controller", names: ["controller"] };
  const MESSAGES = { kind: "messages", names: [] };
  const byName = (a, b) => titleOf(a).localeCompare(titleOf(b), "en", { numeric: true });
  const titleOf = ({ kind, names }) => ({ controller: "Controller", messages: "All messages" })[kind] ?? names.join(" – ");
  const ALL_PARTS = [
    ...(IS_CENTRAL ? [CONTROLLER] : []),
    MESSAGES,
    ...nodes.map(({ name }, index) => ({ kind: "node", index, names: [name] })).sort(byName),
    ...stations.map(({ name }, index) => ({ kind: "station", index, names: [name] })),
    ...data.links.map(([a, b], index) => ({ kind: "link", index, names: [nodes[a].name, nodes[b].name] })).sort(byName),
  ];
  // The panel's title, and the way to every part for a keyboard.
  const picker = html("select", { id: "part", "aria-label": "Part of the network" }, ALL_PARTS.map((one) => html("option", {}, titleOf(one))));
  picker.addEventListener("change", () => show(ALL_PARTS[picker.selectedIndex]));
  const faultForms = html("div");
  const closer = html("button", { class: "small", "aria-label": "Close", onclick: close }, "×");
  fill(panel, html("div", { class: "head" }, picker, closer), state, faultForms);

  function show(chosenPart) {
    part = chosenPart;
    picker.selectedIndex = ALL_PARTS.findIndex(({ kind, index }) => isChosen(kind, index));
    const duration = html("input", { id: "fault-duration", placeholder: "no end" });
    const forms = Object.entries(FITTING[part.kind]).map((fault) => faultForm(fault, duration));
    const [plain, withValues] = [true, false].map((none) => forms.filter((form) => (form.length === 1) === none));
    state.shownKey = null;
    fill(
      faultForms,
      html("div", { class: "duration" }, html("label", {}, "Inject a fault that lasts ", duration, " s")),
      html("div", { class: "controls" }, plain),
      withValues,
    );
    panel.hidden = false;
    choose();
  }

  function open(chosenPart, event) {
    const box = event.currentTarget.getBoundingClientRect();
    const [x, y] = [box.left + box.width / 2, box.top + box.height / 2];
    opener = event.currentTarget;
    show(chosenPart);
    // Beside the map, so that what a fault does stays in view.
    const beside = byId("map").getBoundingClientRect().right + 8;
    const left = beside + panel.offsetWidth < innerWidth ? beside : Math.min(x + 16, innerWidth - panel.offsetWidth - 8);
    const top = clamp(y - 60, byId("notices").getBoundingClientRect().bottom, innerHeight - panel.offsetHeight - 8);
    Object.assign(panel.style, { left: `${Math.max(4, left) + scrollX}px`, top: `${top + scrollY}px` });
    picker.focus({ preventScroll: true });
  }

  function close() {
    const hadFocus = panel.contains(document.activeElement);
    [part, panel.hidden] = [null, true];
    choose();
    if (hadFocus) (withKey(byId("map"), opener.dataset.key) ?? opener).focus({ preventScroll: true });
  }

  // Wide, clear shapes to click on, and a sign on what has a fault: a cross, two bars, a square or a triangle.
  function overlay(points, radius) {
    const target = (shape, kind, index, names, place) => {
      const opened = (event) => open({ kind, index, names }, event);
      return svg(shape, {
        ...place,
        class: `target${isChosen(kind, index) ? " chosen" : ""}`,
        role: "button",
        tabindex: nodes.length <= 12 ? 0 : -1, // a larger map would take too many presses of Tab
        "data-key": `${kind} ${index}`,
        "aria-label": names.join(" – "),
        tip: names.join(" – "),
        onclick: opened,
        onkeydown: (event) => ["Enter", " "].includes(event.key) && (event.preventDefault(), opened(event)),
      });
    };
    // Links that share a station lie on top of each other, so they are chosen from the panel's list.
    const links = data.links.map(([a, b], index) => {
      if (stationOf.has(hopKey(a, b))) return null;
      const [[x1, y1], [x2, y2]] = [points[a], points[b]];
      const scale = radius / (Math.hypot(x2 - x1, y2 - y1) || 1);
      const [dx, dy] = [(y1 - y2) * scale, (x2 - x1) * scale];
      const corners = [x1 + dx, y1 + dy, x2 + dx, y2 + dy, x2 - dx, y2 - dy, x1 - dx, y1 - dy];
      return target("polygon", "link", index, [nodes[a].name, nodes[b].name], { points: corners.join(" ") });
    });
    const circle = (kind) => ({ name }, index) => {
      const [cx, cy] = points[placeOf.get(name)];
      return target("circle", kind, index, [name], { cx, cy, r: radius + 2.5 });
    };
    const marks = [nodes.map(circle("node")), stations.map(circle("station"))];
    const announced = data.scheduledFaults.filter(({ kind }) => kind === "maintenance");
    const badges = [...active(), ...announced].map((fault) => {
      const named = namesOf(fault).map((name) => placeOf.get(name)).filter((place) => place !== undefined);
      const groups = fault.link && named.length === 2 ? legs(...named) : named.map((place) => [place]);
      return groups.map((group) => badge(fault, [0, 1].map((axis) => group.reduce((sum, place) => sum + points[place][axis], 0) / group.length)));
    });
    function badge(fault, [x, y]) {
      const r = Math.max(5, radius + 1);
      const cross = `M${x - r},${y - r}l${2 * r},${2 * r}m0,${-2 * r}l${-2 * r},${2 * r}`;
      const bars = `M${x - r - 2},${y - r}v${2 * r}M${x + r + 2},${y - r}v${2 * r}`;
      const square = `M${x - r - 3},${y - r - 3}h${2 * r + 6}v${2 * r + 6}h${-2 * r - 6}z`;
      const d = { kill: cross, cut: cross, pause: bars, maintenance: square }[fault.kind] ?? `M${x},${y - 2 * r}l${1.8 * r},${3.1 * r}h${-3.6 * r}z`;
      return svg("path", { class: `badge ${fault.kind}${announced.includes(fault) ? " announced" : ""}`, d });
    }
    return [links, marks, badges];
  }

  const controller = html("button", { type: "button", onclick: (event) => open(CONTROLLER, event) });
  const messages = html("button", { type: "button", onclick: (event) => open(MESSAGES, event) }, "Messages");
  const others = html("button", { type: "button", id: "choose-part", onclick: (event) => open(ALL_PARTS.find(({ kind }) => kind === "node"), event) }, "Nodes and links");
  const list = html("div", { id: "active-faults" });
  const key = (tone, sign, text) => html("span", {}, html("b", { class: `status ${tone}` }, `${sign} `), text);
  const legend = byId("network").querySelector(".legend");
  byId("network").querySelector("h2").textContent = "Network";
  legend.lastChild.replaceWith(key("missed", "✕", "dead or cut"), key("frozen", "‖", "frozen"), key("frozen", "□", "maintenance"), key("near", "△", "other fault"));
  byId("map").setAttribute("role", "group"); // the parts of an image could not be chosen
  legend.after(html("p", { id: "parts", class: "controls quiet" }, "Faults: ", others, IS_CENTRAL && controller, messages), list, html("datalist", { id: "fault-types" }, data.choices.faultTypes.map((value) => html("option", { value }))));
  addEventListener("keydown", (event) => event.key === "Escape" && part && close());

  function draw() {
    const word = stateOf(faultsOn(CONTROLLER));
    controller.textContent = word ? `Controller: ${word}` : "Controller";
    controller.classList.toggle("down", Boolean(word));
    const scheduled = data.scheduledFaults.slice(0, 50);
    update(list, [active().map(({ id }) => id), scheduled.map(({ id }) => id), actionsKey()], () => [
      active().map(activeLine),
      scheduled.map((fault) => faultLine(fault, `will begin at ${seconds(fault.at)}`)),
    ]);
    if (part) drawState();
  }

  return { overlay, draw };
}
