// Promised against measured, a row for each demand. The verdicts are the summary's.

function promises() {
  const TONES = { kept: "met", undecided: "open", broken: "missed" };
  const ENDINGS = { count: "has its count", stop: "at its stop time", cancel: "closed by its application" };
  const WIDTH = 84;
  const small = (text) => text && html("small", {}, text);
  const isKnown = (value) => value !== null && value !== undefined;

  // A tick for the promise, a dot with its interval for what was measured, and a ring for what was expected.
  function plot({ promised, measured, expected, low, high }, [least, most]) {
    const x = (value) => 5 + (WIDTH - 10) * clamp((value - least) / (most - least), 0, 1);
    const bar = { y1: 10, y2: 10, "stroke-linecap": "round" };
    return svg(
      "svg",
      { width: WIDTH, height: 20, "aria-hidden": "true" },
      svg("line", { ...bar, class: "rule", x1: x(least), x2: x(most) }),
      isKnown(low) && svg("line", { ...bar, x1: x(low), x2: x(high), stroke: "var(--tone)", "stroke-width": 6, opacity: 0.35 }),
      svg("line", { x1: x(promised), x2: x(promised), y1: 2, y2: 18, stroke: "var(--ink)", "stroke-width": 1.5 }),
      isKnown(measured) && svg("circle", { cx: x(measured), cy: 10, r: 3.5, fill: "var(--tone)" }),
      isKnown(expected) && svg("circle", { cx: x(expected), cy: 10, r: 4.5, fill: "none", stroke: "var(--ink)" }),
    );
  }

  // `values` are those of `plot`. `absent` stands in for a measurement that there is not.
  function measure(verdict, sign, values, scale, format, { absent = "too few pairs", unit = "" } = {}) {
    const { promised, measured, expected, low, high } = values;
    const bound = typeof promised === "number" ? `${sign} ${format(promised)}${unit}` : sign === "≤" ? "no bound" : "as much as can be had";
    const interval = isKnown(low) && format(low) !== format(high) ? `(${format(low)} – ${format(high)})` : "";
    const words = html(
      "span",
      {},
      verdict ? [`${bound} `, html("b", {}, verdict)] : html("span", { class: "quiet" }, typeof promised === "number" ? `asked ${bound}` : bound),
      small(isKnown(expected) && `expected ${format(expected)}`),
      html("small", { class: "wraps" }, isKnown(measured) ? [html("span", {}, `measured ${format(measured)}`), " ", html("span", {}, interval)] : absent),
    );
    if (!verdict) return html("td", {}, words);
    return html("td", {}, html("div", { class: `measure ${TONES[verdict]}` }, plot(values, scale), words));
  }

  function measures(demand) {
    const { asked, fidelity, verdicts } = demand;
    const values = (name) => ({ promised: asked[name], measured: demand[name], low: demand[`${name}_low`], high: demand[`${name}_high`] });
    const exact = (value) => value.toFixed(3);
    return [
      measure(verdicts.rate, "≥", values("rate"), [0, 2 * asked.rate], figure, { unit: asked.packet_size > 1 ? " packets/s" : "" }),
      measure(verdicts.jitter, "≤", { ...values("jitter"), promised: IS_CENTRAL ? asked.jitter : null }, [0, 2 * asked.jitter], (value) => figure(value, 2)),
      measure(verdicts.fidelity, "≥", { ...fidelity, promised: fidelity.promised ?? asked.fidelity }, [0.25, 1], exact, { absent: demand.delivered ? "measured: unknown" : "no pairs" }),
    ];
  }

  function extraTerms({ priority, packet_size: size, packet_window: window, separation }) {
    const packets = size > 1 && `packets of ${size}${window ? ` within ${seconds(window)}` : ""}`;
    const terms = [priority && `priority ${priority}`, packets, separation && `${seconds(separation)} apart`].filter(Boolean);
    return terms.length && html("small", { class: "name" }, terms.join(", "));
  }

  function unserved({ asked, reason }) {
    const rate = typeof asked.rate === "number" ? `${figure(asked.rate)} ${asked.packet_size > 1 ? "packets" : "pairs"}/s` : "as much as can be had";
    const terms = `It asked for ${rate} at fidelity ${figure(asked.fidelity)}.`;
    return html("td", { class: "prose", colspan: 4 }, reason ?? (isLive && !summary.complete ? "It has not been served yet." : "It was never served."), small(terms));
  }

  // A status is only green if the demand has had pairs.
  const tone = ({ status, delivered }) => (STATUS_TONES[status] === "met" && !delivered ? "near" : (STATUS_TONES[status] ?? ""));

  const isServed = (demand) => demand.fidelity.promised !== null || demand.delivered > 0 || demand.latency.admitted !== null;

  // Why a demand that had pairs has none now, and what its verdict leaves out. This can be long, so it gets a row.
  function reasonRow(demand) {
    const { id, status, reason, excused_seconds: excused } = demand;
    const sentences = [
      reason && `${id} is ${status}: ${reason}.`,
      excused && `The verdict on ${id} leaves out the ${figure(excused)} s in which it gave way to maintenance or to a more urgent demand.`,
    ].filter(Boolean);
    return isServed(demand) && sentences.length && html("tr", { class: "reason" }, html("td", { class: "prose", colspan: 7 }, sentences.join(" ")));
  }

  function row(demand, index) {
    const failures = Object.entries(demand.failures).map(([cause, count]) => `${whole(count)} ${cause}`);
    const name = html("button", { class: "name", "data-key": demand.id }, html("i", { class: "dot", style: `--tone: ${colour(index)}` }), demand.id);
    const causes = { tip: failures.join("\n"), tabindex: 0, "aria-description": failures.join(", "), "data-key": `failures of ${demand.id}` };
    return html(
      "tr",
      { "data-demand": index, onclick: () => toggle(index) },
      html("td", {}, name, html("small", { class: "name" }, `${demand.src} – ${demand.dst}`), extraTerms(demand.asked)),
      html(
        "td",
        { class: `status ${tone(demand)}` },
        demand.status,
        html("small", { class: "wraps" }, ENDINGS[demand.ended_by]),
      ),
      html(
        "td",
        { class: "number" },
        whole(demand.delivered),
        small(demand.asked.packet_size > 1 && `in ${counted(demand.packets, "packet")}`),
        demand.failed && html("small", causes, `${whole(demand.failed)} failed`),
        small(demand.one_sided && `${whole(demand.one_sided)} one-sided`),
      ),
      isServed(demand)
        ? [html("td", { class: `verdict status ${TONES[demand.verdict] ?? ""}` }, demand.verdict ?? "no promise"), measures(demand)]
        : unserved(demand),
    );
  }

  function tabulate() {
    const rows = demands.map(row);
    const words = isLive ? "No demand has been made yet." : "No demand was made in this run.";
    const none = html("tr", {}, html("td", { class: "prose", colspan: 7 }, words));
    table("promise-table", ["Demand", "Status", "#Pairs", "Verdict", "Rate, pairs/s", "Jitter, s²", "Fidelity"], rows.length ? rows.map((one, index) => [one, reasonRow(demands[index])]) : none);
    const count = (word) => demands.filter(({ verdict }) => verdict === word).length;
    fill(
      byId("verdicts"),
      !IS_CENTRAL && "Without a controller nothing is promised, so there are no verdicts. ",
      IS_CENTRAL && rows.length > 5 && `Of these ${whole(rows.length)} demands: ${Object.keys(TONES).map((word) => `${whole(count(word))} ${word}`).join(", ")}. `,
      demands.some(({ verdicts }) => Object.values(verdicts).includes("undecided")) && "“Undecided” means that there are too few pairs to tell. ",
      demands.some(({ fidelity }) => isKnown(fidelity.expected)) &&
        "The expected fidelity is the mean of the ends' own estimates. The measured one counts errors, so it needs many more pairs.",
    );
    return rows;
  }

  let [rows, tabulated] = [[], null];
  return () => {
    if (tabulated !== demands) [rows, tabulated] = [tabulate(), demands];
    rows.forEach((element, index) => {
      element.classList.toggle("chosen", index === chosen.demand);
      element.querySelector("button").ariaPressed = index === chosen.demand;
    });
  };
}
