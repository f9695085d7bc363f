// Promised against measured, a row for each demand.

function promises() {
  const WORDS = { met: "met", open: "reached but inconclusive", near: "short but inconclusive", missed: "missed" };
  const ENDINGS = { count: "has its count", stop: "at its stop time", cancel: "closed by its application" };
  const WIDTH = 104;
  const verdicts = { met: 0, open: 0, near: 0, missed: 0 };

  // `sign` is 1 when more is better. Without an interval, chance cannot be ruled out.
  function verdict(promised, measured, interval, sign, beyondChance) {
    const meets = (value) => sign * (value - promised) >= -1e-6 * promised;
    if (meets(measured)) return interval?.every(meets) ? "met" : "open";
    return interval && beyondChance && !interval.some(meets) ? "missed" : "near";
  }

  function measure(promised, measured, interval, sign, [low, high], format, beyondChance = true) {
    if (promised === null)
      return html("td", { class: "quiet" }, measured === null ? "no bound" : `${format(measured)}; no bound`);
    const bound = `${sign > 0 ? "≥" : "≤"} ${format(promised)}`;
    if (measured === null) return html("td", { class: "quiet" }, `${bound}; too few pairs`);
    const x = (value) => 5 + (WIDTH - 10) * clamp((value - low) / (high - low), 0, 1);
    const bar = { y1: 10, y2: 10, "stroke-linecap": "round" };
    const plot = svg(
      "svg",
      { width: WIDTH, height: 20, "aria-hidden": "true" },
      svg("line", { ...bar, class: "rule", x1: x(low), x2: x(high) }),
      interval &&
        svg("line", {
          ...bar,
          x1: x(interval[0]),
          x2: x(interval[1]),
          stroke: "var(--tone)",
          "stroke-width": 6,
          opacity: 0.35,
        }),
      svg("line", { x1: x(promised), x2: x(promised), y1: 2, y2: 18, stroke: "var(--ink)", "stroke-width": 1.5 }),
      svg("circle", { cx: x(measured), cy: 10, r: 3.5, fill: "var(--tone)" }),
    );
    const result = verdict(promised, measured, interval, sign, beyondChance);
    const range = !interval
      ? "no interval"
      : interval[0] === interval[1]
        ? "no spread"
        : interval.map((value) => format(value)).join(" – ");
    const words = html(
      "span",
      {},
      html("b", {}, format(measured)),
      html("span", { class: "quiet" }, ` for ${bound}`),
      html("small", {}, range),
    );
    verdicts[result]++;
    return html("td", {}, html("div", { class: `measure ${result}`, tip: WORDS[result] }, plot, words));
  }

  function measures(demand) {
    const { asked, fidelity } = demand;
    if (fidelity.promised === null) {
      const terms = `It asked for ${figure(asked.rate)} pairs/s at fidelity ${figure(asked.fidelity)}.`;
      return html(
        "td",
        { class: "prose", colspan: 3 },
        demand.reason ?? "It had no schedule.",
        html("small", {}, terms),
      );
    }
    const short = (value) => figure(value, 2);
    const interval = fidelity.low === null ? null : [fidelity.low, fidelity.high];
    return [
      measure(asked.rate, demand.rate, demand.rateInterval, 1, [0, 2 * asked.rate], figure),
      asked.jitter === null
        ? html("td", { class: "quiet" }, `${demand.jitter === null ? "" : `${short(demand.jitter)}; `}no bound`)
        : measure(asked.jitter, demand.jitter, demand.jitterInterval, -1, [0, 2 * asked.jitter], short),
      measure(fidelity.promised, fidelity.measured, interval, 1, [0.25, 1], (value) => value.toFixed(3), demand.tooManyErrors),
    ];
  }

  // A status is only green if the demand has had pairs.
  const tone = ({ status, delivered }) => (STATUS_TONES[status] === "met" && !delivered ? "near" : (STATUS_TONES[status] ?? ""));

  function row(demand, index) {
    const ends = `${demand.src} – ${demand.dst}`;
    const failures = Object.entries(demand.failures).map(([cause, count]) => `${whole(count)} ${cause}`);
    const name = html(
      "button",
      { class: "name", "data-key": demand.id },
      html("i", { class: "dot", style: `--tone: ${colour(index)}` }),
      demand.id,
    );
    return html(
      "tr",
      { "data-demand": index, onclick: () => toggle(index) },
      html("td", { tip: `${demand.id}\n${ends}` }, name, html("small", { class: "name" }, ends)),
      html(
        "td",
        { class: `status ${tone(demand)}`, tip: demand.reason ?? "" },
        demand.status,
        demand.ended_by in ENDINGS && html("small", {}, ENDINGS[demand.ended_by]),
      ),
      html(
        "td",
        { class: "number", tip: failures.join("\n") },
        whole(demand.delivered),
        demand.failed && html("small", {}, `${whole(demand.failed)} failed`),
        demand.one_sided && html("small", {}, `${whole(demand.one_sided)} one-sided`),
      ),
      measures(demand),
    );
  }

  function tabulate() {
    for (const result in verdicts) verdicts[result] = 0;
    const rows = demands.map(row);
    const words = isLive ? "No demand has been made yet." : "No demand was made in this run.";
    const none = html("tr", {}, html("td", { class: "prose", colspan: 6 }, words));
    table(
      "promise-table",
      ["Demand", "Status", "#Pairs", "Rate, pairs/s", "Jitter, s²", "Fidelity"],
      rows.length ? rows : none,
    );
    const tally = Object.entries(verdicts).map(([tone, count]) => `${whole(count)} ${WORDS[tone]}`);
    byId("verdicts").textContent =
      rows.length > 8 ? `Of the promises to these ${whole(rows.length)} demands: ${tally.join(", ")}. The table scrolls.` : "";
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
