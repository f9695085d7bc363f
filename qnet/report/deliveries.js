// Pairs so far for each demand, and below that the instances that succeeded and failed in each stretch of time.

function deliveries() {
  const chart = byId("timeline");
  const HEIGHT = isLive ? Math.max(362, Number(byId("map").getAttribute("height")) + 84) : 362; // as high as the map beside it
  const [LEFT, TOP, MIDDLE, BARS, BOTTOM] = [44, 34, HEIGHT - 130, HEIGHT - 96, HEIGHT - 36];
  const FEW = 8; // with more demands, only the chosen one has its asked rate
  const MANY = 60; // with more, one line stands for them all
  const [NAME_HEIGHT, NAME_ROWS, LEADER] = [12, Math.floor((HEIGHT - 120) / 12), 26];
  const isOver = (demand) => ["completed", "expired"].includes(demand.status);
  const label = ({ id }) => ([...id].length > 14 ? `${shortened(id, 8)}${[...id].slice(-6).join("")}` : id);
  const described = (demand) => `${demand.id}: ${counted(demand.delivered, "pair")}`;
  let overall, end;
  const binEnd = (bin) => Math.min(end, (bin + 1) * data.binWidth);
  chart.setAttribute("height", HEIGHT);

  function scale(top, bottom, most, count, right) {
    const y = (value) => bottom - ((bottom - top) * value) / most;
    const lines = ticks(0, most, count, 1).map((value) => [
      svg("line", { class: "rule", x1: LEFT, x2: right, y1: y(value), y2: y(value) }),
      svg(
        "text",
        { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" },
        most >= 1e4 && value ? `${value / 1000}k` : whole(value),
      ),
    ]);
    return [y, lines];
  }

  function marks(x) {
    const slots = data.epochSlots.filter((slot) => IS_CENTRAL && slot * SLOT <= end);
    const epochs = slots.map((slot) => {
      const at = x(slot * SLOT);
      return svg("line", { class: "epoch", x1: at, x2: at, y1: TOP, y2: slots.length > 40 ? TOP + 8 : BOTTOM });
    });
    // Where a fault's kind would hide the next one's label, its number stands alone.
    let freeFrom = -Infinity;
    const faults = data.faults.map((fault, index) => {
      const [left, right] = [x(fault.at), x(fault.ended ?? end)];
      const [full, room] = [`F${fault.id} ${fault.kind}`, x(data.faults[index + 1]?.at ?? Infinity) - left];
      const label = textWidth(full) + 6 <= room ? full : `F${fault.id}`;
      const fits = left >= freeFrom;
      if (fits) freeFrom = left + textWidth(label) + 6;
      const band = {
        x: left,
        y: TOP,
        width: Math.max(2, right - left),
        height: BOTTOM - TOP,
        tip: `F${fault.id}: ${fault.spec}`,
      };
      return [
        svg("rect", { ...band, class: `fault ${fault.kind}`, fill: "var(--missed)", opacity: data.faults.length > 12 ? 0.05 : 0.1 }),
        fits && svg("text", { x: Math.min(left, chart.clientWidth - textWidth(label)), y: TOP - 4, style: `fill: var(${fault.kind === "maintenance" ? "--accent" : "--missed"})` }, label),
      ];
    });
    return [faults, epochs];
  }

  // The asked rate, drawn from the first pair on for as long as the demand stood.
  function askedLine(demand, index, x, y, most) {
    const [[firstBin, first], [lastBin]] = [demand.deliveredBins[0], demand.deliveredBins.at(-1)];
    const [since, rate] = [binEnd(firstBin), demand.asked.rate * demand.asked.packet_size];
    if (!(rate > 0)) return null;
    const until = Math.min(isOver(demand) ? binEnd(lastBin) : end, since + (most - first) / rate);
    const ends = { x1: x(since), y1: y(first), x2: x(until), y2: y(first + (until - since) * rate) };
    return svg("line", { ...ends, stroke: colour(index), "stroke-dasharray": "5 4", opacity: 0.8 });
  }

  function steps(demand, index, x, y, width) {
    let total = 0;
    const path = demand.deliveredBins.map(
      ([bin, count]) => `H${x(binEnd(bin)).toFixed(1)}V${y((total += count)).toFixed(1)}`,
    );
    return svg("path", {
      class: "series",
      d: `M${x(binEnd(demand.deliveredBins[0][0]))},${y(0)}${path.join("")}${isOver(demand) ? "" : `H${x(end)}`}`,
      stroke: colour(index),
      "stroke-width": width,
      tip: described(demand),
      onclick: () => toggle(index),
    });
  }

  // Each line's name stands to its right, several to a row when there are many, and a thin line leads to that row.
  function names(flowing, x, y, right, [across, width]) {
    const sorted = [...flowing].sort(([a], [b]) => b.delivered - a.delivered);
    const rows = [];
    for (let first = 0; first < sorted.length; first += across)
      rows.push(Math.max(y(sorted[first][0].delivered), (rows.at(-1) ?? -Infinity) + NAME_HEIGHT));
    return sorted.map(([demand, index], place) => {
      const row = Math.floor(place / across);
      const at = Math.min(rows[row], BOTTOM - (rows.length - 1 - row) * NAME_HEIGHT);
      const from = isOver(demand) ? x(binEnd(demand.deliveredBins.at(-1)[0])) : right;
      const leader = `M${from},${y(demand.delivered)}H${right}L${right + LEADER - 3},${at}`;
      const name = { class: "name", x: right + LEADER + (place % across) * width, y: at + 4, tip: described(demand) };
      return [
        svg("path", { class: "leader", d: leader, stroke: colour(index) }),
        svg("text", { ...name, style: `fill: ${colour(index)}`, onclick: () => toggle(index) }, label(demand)),
      ];
    });
  }

  function bars(x, right, axis) {
    // A bar is a whole number of bins, and wide enough to hold a few instances.
    const shown = demands[chosen.demand] ?? overall;
    const instances = shown.delivered + shown.failed;
    const wanted = roundStep(axis / clamp((instances * axis) / end / 2, 10, (right - LEFT) / 9));
    const bins = Math.max(1, Math.ceil(wanted / data.binWidth - 1e-9));
    const width = bins * data.binWidth;
    const counts = Array.from({ length: Math.ceil(end / width - 1e-9) }, () => [0, 0]);
    [shown.deliveredBins, shown.failedBins].forEach((series, kind) => {
      for (const [bin, count] of series) counts[Math.min(counts.length - 1, Math.floor(bin / bins))][kind] += count;
    });
    const [y, lines] = scale(
      BARS,
      BOTTOM,
      largest(
        counts.map(([good, bad]) => good + bad),
        1,
      ),
      3,
      right,
    );
    const columns = counts.map(([good, bad], index) => {
      const [since, until] = [index * width, Math.min(end, (index + 1) * width)];
      const column = { x: x(since) + 0.5, width: Math.max(0.5, x(until) - x(since) - 1) };
      return svg(
        "g",
        { class: "bar", tip: `${seconds(since)} to ${seconds(until)}\n${whole(good)} delivered, ${whole(bad)} failed` },
        svg("rect", {
          ...column,
          y: y(good),
          height: BOTTOM - y(good),
          fill: colour(chosen.demand),
        }),
        svg("rect", { ...column, y: y(good + bad), height: BOTTOM - y(bad), fill: "var(--fibre)" }),
      );
    });
    return [
      lines,
      columns,
      svg(
        "text",
        { class: "halo", x: 0, y: BARS - 10 },
        `Per ${figure(width)} s: delivered, and on top failed`,
      ),
    ];
  }

  // On the live page the axis grows in steps, so that the lines do not creep.
  function axisEnd() {
    const step = roundStep(Math.max(5, end / 4));
    return isLive ? Math.max(end, Math.min(step * Math.ceil(end / step), data.run.end ?? data.duration ?? Infinity)) : end;
  }

  return () => {
    overall = { id: "all", ...data.overall, delivered: data.totals.delivered, failed: data.totals.failed };
    end = summary.emulated_seconds || (isLive ? SLOT : 1);
    byId("maintenance-key").hidden = !data.faults.some(({ kind }) => kind === "maintenance");
    const axis = axisEnd();
    let flowing = demands
      .map((demand, index) => [demand, index])
      .filter(([demand, index]) => isShown(index) && demand.deliveredBins.length);
    const widthOf = (lines) => 4 + largest(lines.map(([demand]) => textWidth(label(demand), true)), 0);
    const crowded = flowing.length > 1 && Math.ceil(flowing.length / NAME_ROWS) * widthOf(flowing) > chart.clientWidth / 2;
    if (flowing.length > MANY || crowded || (flowing.length && chosen.demand === null && data.leftOut.demands))
      flowing = [[overall, null]];
    const few = flowing.length <= FEW;
    const nameWidth = widthOf(flowing);
    const across = Math.ceil(flowing.length / NAME_ROWS);
    const right = Math.max(LEFT + 60, chart.clientWidth - LEADER - across * nameWidth);
    const x = (time) => LEFT + ((right - LEFT) * time) / axis;
    const most =
      1.08 *
      largest(
        flowing.map(([demand]) => demand.delivered),
        1,
      );
    const [y, lines] = scale(TOP, MIDDLE, most, 6, right);
    const times = ticks(0, axis, (right - LEFT) / 55).map((time) =>
      svg("text", { x: x(time), y: BOTTOM + 15, "text-anchor": "middle" }, String(time)),
    );
    fill(
      chart,
      marks(x),
      lines,
      bars(x, right, axis),
      times,
      few && flowing.map(([demand, index]) => demand.asked && askedLine(demand, index, x, y, most)),
      flowing.map(([demand, index]) => steps(demand, index, x, y, few ? 2 : 1.2)),
      names(flowing, x, y, right, [across, nameWidth]),
      svg("text", { x: 0, y: 12 }, flowing.length ? "Pairs so far" : isLive ? "No pair has been delivered yet" : "No pair was delivered"),
      svg("text", { x: (LEFT + right) / 2, y: HEIGHT - 4, "text-anchor": "middle" }, "emulated seconds"),
    );
  };
}
