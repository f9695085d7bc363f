// The latest records that pass the filters, newest first, and the explanation of a record or a pair.

function tap(drawChart) {
  const [form, note, box] = [byId("tap-form"), byId("tap-note"), byId("tap-box")];
  const MOST_ROWS = 200;
  const record = html("div", { id: "record", hidden: "" });
  const latestPairs = html("div", { id: "latest-pairs" });
  const choices = { ...data.choices, node: [...nodes.map(({ name }) => name), "controller"] };
  let [paused, busy, had, asked] = [false, false, null, 0]; // `had` is how far the rows go: { until, after }
  let explained = null; // the pair in the chart: { demand, pair, at, isFinal }

  const field = (name) =>
    html(
      "label",
      {},
      name,
      html("input", { name, list: `tap-${name}s`, autocomplete: "off" }),
      html("datalist", { id: `tap-${name}s` }, (choices[name] ?? []).map((value) => html("option", { value }))),
    );
  fill(form, ["node", "type", "layer", "demand", "pair", "fate", "since", "until"].map(field));
  byId("story").before(latestPairs, record);
  const rows = byId("tap-table").tBodies[0];

  async function showPair(demand, pair) {
    const mine = (explained = { demand, pair, at: latest.now, isBusy: true });
    const answer = await ask("/pair", { demand, pair, at: mine.at }).catch((error) => error);
    if (mine !== explained) return;
    Object.assign(mine, { isBusy: false, isFinal: ["delivered", "failed"].includes(answer.outcome) });
    if (answer instanceof Error) return showNoPair(`There is no chart: ${answer.message}.`);
    data.pairs = [{ name: demand, ...answer }];
    drawChart();
  }

  function showNoPair(why) {
    [data.pairs, data.whyNoPair] = [[], why];
    drawChart();
  }

  // The chart follows a pair that is under way, and a recording that is wound back.
  function followPair(now) {
    if (explained && !explained.isBusy && (now < explained.at || (now > explained.at && !explained.isFinal)))
      showPair(explained.demand, explained.pair);
  }

  function explain(shown) {
    const { fields } = shown;
    const way = shown.receiver ? `from ${shown.sender} to ${shown.receiver}, with a delay of ${figure(shown.delay * 1000)} ms` : `inside ${shown.sender}`;
    record.hidden = false;
    fill(
      record,
      html("b", {}, `${shown.type}: `),
      data.meanings[shown.type],
      html("span", { class: "quiet" }, ` At ${shown.time.toFixed(6)} s, ${way}${shown.fate ? `; ${shown.fate}` : ""}.`),
      html("code", {}, Object.entries(fields).map(([name, value]) => `${name}=${value}`).join(" ")),
    );
    if (fields.demand && /^\d+$/.test(fields.pair)) return showPair(fields.demand, fields.pair);
    explained = null;
    showNoPair("This record belongs to no pair.");
  }

  function row(shown) {
    const element = html(
      "tr",
      { tabindex: -1, onpointerdown: () => explain(shown) }, // rows move, so a press and its release may meet different ones
      html("td", { class: "number" }, shown.time.toFixed(4)),
      html("td", {}, shown.receiver ? `${shown.sender} > ${shown.receiver}` : shown.sender),
      html("td", {}, shown.type),
      html("td", { class: "quiet" }, shown.fate && html("b", { class: "status missed" }, `${shown.fate} `), shortened(shown.text, 160)),
    );
    return Object.assign(element, { shown });
  }

  box.addEventListener("keydown", (event) => {
    const current = event.target.closest("tr");
    const next = { ArrowDown: current ? current.nextSibling : rows.firstChild, ArrowUp: current?.previousSibling, Enter: current };
    if (!next[event.key]) return;
    event.preventDefault();
    next[event.key].focus();
    explain(next[event.key].shown);
  });

  // A command can only begin at an instant, so the oldest instant is listed whole or not at all.
  function trim(cutAt) {
    const cut = rows.children[MOST_ROWS]?.shown.time ?? cutAt;
    while (rows.children.length > MOST_ROWS) rows.lastChild.remove();
    while (rows.firstChild?.shown.time > cut && rows.lastChild.shown.time <= cut) rows.lastChild.remove();
  }

  function drawNote({ backTo, traceCommand, tapCommand }) {
    const [oldest, newest] = [rows.lastChild, rows.firstChild].map((one) => one?.shown.time.toFixed(9).replace(/\.?0+$/, ""));
    const commands = [
      ["These records: ", oldest && traceCommand && `${traceCommand} --since ${oldest} --until ${newest}`],
      ["Those to come: ", tapCommand],
    ].filter(([, command]) => command);
    const none = !oldest && `No record${backTo === null ? "" : ` since ${seconds(backTo)}`} passes the filters.`;
    update(note, [none, commands], () => [none, commands.map(([words, command]) => html("span", { class: "line" }, words, commandLine(command, words)))]);
  }

  // The rows stand still while someone picks from them with the keyboard, or copies their command.
  const isHeld = () => paused || note.matches(":hover") || Boolean(byId("tap").querySelector("#tap-box:focus-visible, tr:focus-visible, #tap-note :focus-visible"));

  async function fetchRecords(now) {
    if (had && now < had.at) had = null;
    if (busy || had?.at === now || (isHeld() && had)) return;
    const [mine, filters] = [asked, Object.fromEntries(new FormData(form))];
    busy = true;
    try {
      const answer = await ask("/records", { ...filters, at: now, had: had?.until, after: had?.after });
      if (mine !== asked || (isHeld() && had)) return;
      const goesOn = had && answer.backTo === null;
      if (!goesOn) rows.replaceChildren();
      rows.prepend(...answer.records.map(row).reverse());
      trim(answer.backTo ?? -1);
      drawNote(answer);
      had = { at: answer.whole ? now : -1, until: answer.until, after: answer.records.at(-1)?.seq ?? had?.after ?? -1 };
    } catch (error) {
      if (mine === asked && error instanceof Refused) {
        update(note, error.message, () => html("span", { class: "status missed" }, error.message));
        rows.replaceChildren();
      }
    } finally {
      busy = false;
    }
  }

  function refilter() {
    [had, box.scrollTop] = [null, 0];
    asked++;
  }

  for (const control of [form, byId("tap-heartbeats")]) control.addEventListener("input", refilter);
  form.addEventListener("submit", (event) => event.preventDefault());
  onClick({
    "tap-clear": () => (form.reset(), refilter()),
    "tap-pause": () => (byId("tap-pause").textContent = (paused = !paused) ? "Resume" : "Pause"),
  });

  function pairButton([demand, pair, cause]) {
    const show = () => ((record.hidden = true), showPair(demand, pair));
    const [name, fate] = [`${shortened(demand, 12)}:${pair}`, cause ? `failed: ${cause}` : "delivered"];
    const attributes = { class: `small ${cause ? "open" : "met"}`, tip: fate, "aria-label": `${name}, ${fate}`, "data-key": name };
    // As with the rows, a press counts. A click without a pointer comes from the keyboard.
    const events = { onpointerdown: show, onclick: (event) => event.detail || show() };
    return html("button", { ...attributes, ...events }, `${cause ? "✗" : "✓"} ${name}`);
  }

  // As many as fit into the box, whose height is fixed so that the chart below it does not jump.
  function drawPairs(pairs) {
    update(latestPairs, [pairs, latestPairs.clientWidth], () => pairs.map(pairButton).reverse());
    while (latestPairs.lastChild && latestPairs.scrollHeight > latestPairs.clientHeight) latestPairs.lastChild.remove();
  }

  return (now, pairs) => {
    update(byId("tap-demands"), demands.map(({ id }) => id), () => demands.map(({ id }) => html("option", { value: id })));
    if (!paused && !latestPairs.matches(":hover, :has(:focus-visible)")) drawPairs(pairs);
    fetchRecords(now);
    followPair(now);
  };
}
