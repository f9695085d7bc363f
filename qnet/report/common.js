// What the views share. Each is a function that sets up its controls and returns how to draw it.
// The live page draws them again with new data, which then has `now`: the emulated seconds that it shows.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { nodes, stations } = data;
const isLive = data.now !== undefined;
let { demands, schedule, summary } = data;
const SLOT = data.settings.slot;
const IS_CENTRAL = data.settings.control !== "distributed"; // otherwise an epoch here is a time in which no route changes
const PALETTE = 10; // how many colours the style sheet has
const STATUS_TONES = { admitted: "met", completed: "met", suspended: "near", rejected: "missed", expired: "missed" };

// The chosen demand (its index, or null for all) and epoch (its index in schedule.epochs).
const chosen = { demand: null, epoch: 0 };

// Children that are strings become text, never markup.
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "tip") element.dataset.tip = value;
    else if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== null) element.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity)) if (child) element.append(child);
  return element;
}
const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS(byId("map").namespaceURI, tag), attributes, children);

const withKey = (element, key) => key && element.querySelector(`[data-key="${CSS.escape(key)}"]`);

// If the focus was on a child with a `data-key`, it goes to the new child that has the same.
function fill(element, ...children) {
  const key = element.contains(document.activeElement) && document.activeElement.dataset.key;
  element.replaceChildren();
  filled(element, {}, children);
  if (key) withKey(element, key)?.focus({ preventScroll: true });
  return element;
}

// Demands past the palette get hues a golden angle apart, in three shades, so that no colour comes twice.
const madeColours = new Set();
function colourName(demand) {
  if (demand >= PALETTE && !madeColours.has(demand)) {
    madeColours.add(demand);
    const colour = `hsl(${((demand * 137.508) % 360).toFixed(1)} 62% var(--shade${demand % 3}))`;
    document.documentElement.style.setProperty(`--c${demand}`, colour);
  }
  return `--c${demand}`;
}
const colour = (demand) => `var(${demand === null ? "--quiet" : colourName(demand)})`;
const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
const largest = (values, least) => values.reduce((a, b) => Math.max(a, b), least);
const smallest = (values) => values.reduce((a, b) => Math.min(a, b));
const whole = (value) => value.toLocaleString("en");
const figure = (value, digits = 3) =>
  value.toLocaleString("en", { maximumSignificantDigits: digits, useGrouping: false });
const seconds = (value) => (value === null ? "–" : `${Number(value.toFixed(3))} s`);
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
const isShown = (demand) => chosen.demand === null || chosen.demand === demand;
const toggle = (demand) => choose({ demand: chosen.demand === demand || !demands[demand] ? null : demand });

function shortened(text, most) {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}

const measuringContext = document.createElement("canvas").getContext("2d");
const FONT = getComputedStyle(document.body).fontFamily;

// In pixels, as a figure sets it.
function textWidth(text, strong = false) {
  measuringContext.font = `${strong ? "600 12px" : "11px"} ${FONT}`;
  return measuringContext.measureText(text).width;
}

// The least of 1, 2 or 5 times a power of ten that is at least this.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => power * factor >= least * (1 - 1e-9));
}

function ticks(low, high, most, leastStep = 0) {
  const step = Math.max(leastStep, roundStep((high - low) / most));
  const values = [];
  for (let n = Math.ceil(low / step - 1e-9); n * step <= high + step * 1e-9; n++)
    values.push(Number((n * step).toPrecision(12)) + 0);
  return values;
}

// The end of what the schedule covers. On the live page it goes on past the present.
const lastSlot = () => schedule.cutAt ?? Math.ceil(summary.emulated_seconds / SLOT) + (isLive ? 20000 : 0);

// The chosen epoch, with the slot at which the next begins.
function currentEpoch() {
  const epoch = schedule.epochs[chosen.epoch];
  return epoch && { ...epoch, until: schedule.epochs[chosen.epoch + 1]?.slot ?? lastSlot() };
}

// On the map, the stations are numbered on from the nodes. A link that shares one is drawn in two legs through it.
const hopKey = (a, b) => `${Math.min(a, b)} ${Math.max(a, b)}`;
const stationOf = new Map(stations.flatMap(({ links }, index) => links.map((link) => [hopKey(...link), nodes.length + index])));
const legs = (a, b) => (stationOf.has(hopKey(a, b)) ? [a, b].map((end) => [end, stationOf.get(hopKey(a, b))]) : [[a, b]]);
const placeOf = new Map([...nodes, ...stations].map(({ name }, index) => [name, index]));

const flowsAt = (slot) => schedule.flows.filter((flow) => flow.since <= slot && slot < (flow.until ?? Infinity));

const hasBookings = (kind) =>
  schedule.flows.some((flow) => flow.protocols.some(([bookings]) => bookings.some((one) => schedule.kinds[one[3]] === kind)));

function showTip(event, text) {
  const tip = byId("tip");
  tip.hidden = !text;
  if (!text) return;
  tip.textContent = text;
  tip.style.left = `${Math.max(4, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.min(event.clientY + 16, innerHeight - tip.offsetHeight - 4)}px`;
}

// Dragging or an arrow key moves a figure. The wheel zooms only with Ctrl, which a pinch also sends, so that the page still scrolls.
function movable(element, { move, zoom }) {
  const zoomAt = (event, factor) => {
    const box = element.getBoundingClientRect();
    zoom(factor, event.clientX - box.left, event.clientY - box.top);
  };
  element.setAttribute("tabindex", 0);
  element.addEventListener("keydown", (event) => {
    const way = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (way) (event.preventDefault(), move(40 * way[0], 40 * way[1]));
  });
  let last = null;
  element.addEventListener("pointerdown", (event) => (last = event));
  element.addEventListener("pointermove", (event) => {
    if (!event.buttons || !last) return void (last = null);
    const [dx, dy] = [event.clientX - last.clientX, event.clientY - last.clientY];
    if (!element.hasPointerCapture(event.pointerId) && Math.hypot(dx, dy) < 4) return; // still a click
    element.setPointerCapture(event.pointerId);
    last = event;
    move(dx, dy);
  });
  element.addEventListener("dblclick", (event) => zoomAt(event, 2));
  element.addEventListener(
    "wheel",
    (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      zoomAt(event, Math.exp(-clamp(event.deltaY, -50, 50) / 120));
    },
    { passive: false },
  );
}

function onClick(actions) {
  for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", () => action());
}

// Headings that start with "#" are of numbers.
function table(id, headings, rows) {
  const cells = headings.map((text) =>
    html("th", { class: text[0] === "#" ? "number" : null }, text.replace(/^#/, "")),
  );
  const element = fill(byId(id), html("thead", {}, html("tr", {}, cells)), html("tbody", {}, rows));
  for (const row of element.tBodies[0].rows)
    for (const cell of row.cells) if (cell.colSpan === 1) cell.dataset.heading = cells[cell.cellIndex].textContent;
  fitTable(element);
}

// A table that is too wide for its box is first set closer, and then becomes a list in which each cell carries its heading.
function fitTable(element) {
  for (const form of ["", "close", "stacked"]) {
    element.className = `fitted ${form}`;
    if (element.offsetWidth <= element.parentNode.clientWidth) break;
  }
}

// The second click of a double-click would act again, or act on whatever the first one has put under the pointer.
// A held Enter key would do the same. A control that may repeat gives in `data-repeats` the click from which it does.
function ignoreRepeats() {
  const firstRepeat = ({ target }) => Number(target.closest?.("[data-repeats]")?.dataset.repeats ?? Infinity);
  const ignore = (event) => (event.preventDefault(), event.stopPropagation());
  addEventListener("click", (event) => event.detail > 1 && event.detail < firstRepeat(event) && ignore(event), true);
  addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && firstRepeat(event) > 3 && ignore(event), true);
}

// Each page has its own `choose`, which changes what is chosen and draws the views.
function pageControls() {
  const root = document.documentElement;
  root.dataset.theme = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  byId("theme").addEventListener("click", () => {
    root.dataset.theme = root.dataset.theme === "dark" ? "light" : "dark";
    choose();
  });
  byId("demand").addEventListener("change", ({ target }) =>
    choose({ demand: target.selectedIndex ? target.selectedIndex - 1 : null }),
  );
  ignoreRepeats();
  addEventListener("resize", () => (document.querySelectorAll("table.fitted").forEach(fitTable), choose()));
  addEventListener("focusin", ({ target }) => {
    const { left, bottom } = target.getBoundingClientRect();
    showTip({ clientX: left - 14, clientY: bottom - 10 }, target.matches(":focus-visible:not(input)") && target.dataset.tip);
  });
  addEventListener("focusout", () => showTip(null, ""));
  addEventListener("scroll", () => showTip(null, ""), true);
  addEventListener("pointermove", (event) =>
    showTip(event, !event.buttons && event.target.closest?.("[data-tip]")?.dataset.tip),
  );
}

function listDemands() {
  const option = (demand) => html("option", {}, shortened(`${demand.id} (${demand.src} – ${demand.dst})`, 60));
  fill(byId("demand"), html("option", {}, "all"), demands.map(option));
}
