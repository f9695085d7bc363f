// The live page: it asks for the run's state several times a second, and animates the time between two answers.

const POLL = 200; // milliseconds
const VIEWS_EVERY = 1000; // the tables and charts change less often than the flashes
const FLASH = 0.6; // wall seconds in which a flash fades
const REDUCED_MOTION = matchMedia("(prefers-reduced-motion: reduce)");
const SILENCE = 4000; // milliseconds without a sign of life, after which the server counts as not answering

pageControls();
const [lights, parts, bar] = [flashes(), inspector(), timeBar()];
const drawSchedule = qubitSchedule();
const drawChart = sequence();
const drawMap = network((points, radius) => (lights.place(points, radius), parts.overlay(points, radius)));
const sections = [overview, promises(), deliveries(), drawSchedule];
const controls = [parts.draw, demandForm(), drawActions];
const drawTap = tap(drawChart);
const cursor = html("div", { id: "cursor" });
byId("board-rows").append(cursor);

let latest = { now: data.now, flashes: [], changes: null };
let glide = { from: data.now, since: 0, span: POLL }; // the shown time moves from here to the latest
let [viewsAt, viewsFor, pressed, stale, mapKey] = [-Infinity, null, false, false, ""];
let [heardAt, programsAt] = [performance.now(), -Infinity];
let wake = () => {};

// Without `change`, only the data is new. The map is then left alone unless its routes or faults differ.
function choose(change = {}) {
  Object.assign(chosen, change);
  const slot = slotOf(data.now);
  chosen.epoch = schedule.epochs.findLastIndex((epoch) => epoch.slot <= slot);
  update(byId("demand"), demands.map(({ id }) => id), () => (listDemands(), [...byId("demand").children]));
  byId("demand").selectedIndex = chosen.demand === null ? 0 : chosen.demand + 1;
  const key = JSON.stringify([currentEpoch()?.epoch, demands.length, data.faults.map(({ id, ended }) => [id, ended]), data.scheduledFaults.map(({ id }) => id)]);
  if (change !== NEW_DATA || key !== mapKey) drawMap();
  if (change !== NEW_DATA) drawChart();
  [mapKey, stale] = [key, false];
  for (const draw of [...sections, ...controls]) draw();
  painted = null;
}
const NEW_DATA = {};

function refresh() {
  viewsAt = -Infinity;
  wake();
}

function take(answer) {
  const id = demands[chosen.demand]?.id;
  Object.assign(data, answer.views, { run: answer.run });
  ({ demands, schedule, summary } = data);
  const row = demands.findIndex((demand) => demand.id === id);
  chosen.demand = row < 0 ? null : row;
  stale ||= Boolean(answer.views);
  const [jumped, time] = [answer.now < latest.now || answer.now - latest.now > 2 * bar.speed(), performance.now()];
  glide = { from: jumped ? answer.now : shownTime(), since: time, span: clamp(time - glide.since, POLL, 1000) };
  latest = answer;
}

async function poll() {
  const [at, time] = [bar.wanted(), performance.now()];
  const newEpoch = schedule.epochs.some(({ slot }) => data.now < slot * SLOT && slot * SLOT <= latest.now);
  const moved = at === null || at !== viewsFor || viewsAt === -Infinity;
  const withViews = moved && (time - viewsAt > VIEWS_EVERY || newEpoch);
  if (withViews) [viewsAt, viewsFor] = [time, at];
  const span = (FLASH + 1) * bar.speed();
  take(await ask("/state", { at, span, changes: withViews ? null : latest.changes, demand: demands[chosen.demand]?.id }));
  if (stale && !pressed) choose(NEW_DATA); // drawing would replace what is being clicked
  else if (!pressed) for (const draw of controls) draw();
  bar.draw(latest.now, null);
  drawTap(latest.now, latest.pairs);
  if (data.run.hasPrograms && time - programsAt > VIEWS_EVERY) fetchPrograms();
}

async function fetchPrograms() {
  programsAt = Infinity;
  const section = await ask("/programs").catch(() => null);
  if (section) programs(section);
  if (!section || section.pending) programsAt = performance.now();
}

function troubleOf(error) {
  if (error instanceof Refused) return { word: "out of date", text: `${error.message[0].toUpperCase()}${error.message.slice(1)}.` };
  if (!(error instanceof TypeError && /fetch|load failed/i.test(error.message))) reportError(error);
  return { word: "disconnected", text: "qnet watch has stopped." };
}

function shownTime() {
  return glide.from + (latest.now - glide.from) * clamp((performance.now() - glide.since) / glide.span, 0, 1);
}

let painted = null;
function animate() {
  if (REDUCED_MOTION.matches) setTimeout(animate, 2 * POLL);
  else requestAnimationFrame(animate);
  const now = shownTime();
  const x = drawSchedule.place(now / SLOT, now !== painted?.now);
  if (now === painted?.now && x === painted.x && latest === painted.latest) return;
  painted = { now, x, latest };
  lights.paint(latest.flashes, now, FLASH * bar.speed());
  cursor.hidden = x === null;
  cursor.style.transform = `translateX(${x ?? 0}px)`;
}

async function follow() {
  for (;;) {
    const pause = new Promise((resolve) => setTimeout((wake = resolve), document.hidden ? 10 * POLL : POLL));
    heardAt = performance.now();
    const isSilent = () => performance.now() - heardAt > SILENCE;
    const silence = { word: "not answering", text: "qnet watch does not answer." };
    const watchdog = setInterval(() => isSilent() && bar.draw(latest.now, silence), 500);
    await poll().catch((error) => bar.draw(latest.now, troubleOf(error)));
    clearInterval(watchdog);
    await pause;
  }
}

addEventListener("pointerdown", ({ target }) => (pressed = !target.closest("input, select")));
for (const name of ["pointerup", "pointercancel"]) addEventListener(name, () => (pressed = false));
new EventSource(address("/presence")).onmessage = () => (heardAt = performance.now());
bar.start();
choose();
bar.draw(data.now, null);
follow();
animate();
