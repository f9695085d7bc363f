// A message sequence chart: a lifeline for each node of the route, and a row for each step, in order and not to scale.

function sequence() {
  const [select, box] = [byId("pair"), byId("sequence-box")];
  const [ROW, LEFT, NARROWEST, WIDEST] = [28, 56, 13, 260];
  const isFirst = (pair) => pair.demand === data.firstPair[0] && pair.pair === data.firstPair[1];
  let current = data.pairs.find(isFirst);
  let listed = [];

  function link(from, to, y) {
    const waves = Math.max(2, Math.round(Math.abs(to - from) / 7));
    const half = (to - from) / waves;
    return [
      svg("path", { d: `M${from},${y}q${half / 2},-5 ${half},0${`t${half},0`.repeat(waves - 1)}` }),
      [from, to].map((cx) => svg("circle", { class: "point", cx, cy: y, r: 3.5 })),
    ];
  }

  function arrow(from, to, y, lost) {
    const [way, tip] = [Math.sign(to - from), lost ? to - Math.sign(to - from) * Math.min(22, Math.abs(to - from) / 3) : to];
    const head = lost
      ? `M${tip - 4},${y - 4}l8,8m0,-8l-8,8`
      : `M${tip - 7 * way},${y - 3.5}L${tip},${y}l${-7 * way},3.5`;
    return [svg("path", { class: "shaft", d: `M${from},${y}H${tip}` }), svg("path", { d: head })];
  }

  // Where a step's label goes, and the pixels that the step takes. A label moves aside rather than leave the chart.
  function placed([, shape, from, to, label], x, width) {
    const text = shortened(label, Math.floor((width - LEFT) / 6.5));
    const half = textWidth(text) / 2 + (shape === "event" ? 8 : 2);
    // The label of an arrow stays near its sender.
    const reach = Math.min(Math.abs(x(to) - x(from)), Math.max(x(1) - x(0), 2 * half + 12));
    const centre = clamp(x(from) + (Math.sign(to - from) * reach) / 2, LEFT + half, width - half - 1);
    return { text, centre, half, left: Math.min(centre - half, x(from), x(to)), right: Math.max(centre + half, x(from), x(to)) };
  }

  function step([time, shape, from, to, label, tone, details], { text, centre, half }, y, x, names) {
    const who = from === to ? names[from] : `${names[from]} → ${names[to]}`;
    const group = (...children) =>
      svg("g", { class: `${shape} ${tone}`, tip: `${time} s, ${who}: ${label}\n${details}` }, children);
    const words = (baseline, style) => svg("text", { class: style, x: centre, y: baseline, "text-anchor": "middle" }, text);
    if (shape === "event") {
      // Among close lifelines a box covers several, so a dot marks its own.
      const dot = half > (x(1) - x(0)) / 2 && svg("circle", { class: "point", cx: x(from), cy: y - 13, r: 3 });
      return group(svg("rect", { x: centre - half, y: y - 13, width: 2 * half, height: 19, rx: 4 }), dot, words(y, ""));
    }
    const line = shape === "link" ? link(x(from), x(to), y + 2) : arrow(x(from), x(to), y + 2, tone === "lost");
    return group(line, words(y - 4, "halo"));
  }

  // Steps of one instant share a row where they do not touch, and otherwise keep their order.
  function packed(steps, places) {
    const rows = [];
    let [first, firstRow] = [0, 0]; // of the present instant
    steps.forEach(([time], index) => {
      if (time !== steps[first][0]) [first, firstRow] = [index, largest(rows.slice(first), 0) + 1];
      const touches = (other) => other.left <= places[index].right + 2 && places[index].left <= other.right + 2;
      rows.push(largest(places.slice(first, index).map((other, n) => (touches(other) ? rows[first + n] + 1 : 0)), firstRow));
    });
    return [rows, largest(rows, 0) + 1];
  }

  // Names that are wider than the gap between two lifelines stand upright.
  function drawHeads(names, x, gap, width) {
    const texts = names.map((name) => shortened(name, 24));
    const longest = largest(texts.map((text) => textWidth(text, true)), 0);
    const upright = longest > gap - 6;
    const height = upright ? longest + 10 : 26;
    const place = (column) =>
      upright ? { transform: `translate(${x(column) + 4},${height - 4}) rotate(-90)` } : { x: x(column), y: 18, "text-anchor": "middle" };
    const heads = texts.map((text, column) => svg("text", { class: "strong", ...place(column), tip: names[column] }, text));
    filled(fill(byId("lifelines"), svg("text", { x: 0, y: height - 8 }, "seconds"), heads), { width, height }, []);
  }

  function drawChart() {
    const names = current.lifelines;
    const steps = current.rows.filter(([, shape]) => shape !== "handshake" || byId("handshakes").checked);
    const gap = clamp((box.clientWidth - LEFT - 2) / names.length, NARROWEST, WIDEST);
    const width = LEFT + gap * names.length;
    const x = (column) => LEFT + (column + 0.5) * gap;
    const places = steps.map((one) => placed(one, x, width));
    const [rows, rowCount] = packed(steps, places);
    const height = (rowCount + 0.6) * ROW;
    const y = (index) => (rows[index] + 0.85) * ROW;
    drawHeads(names, x, gap, width);
    const times = steps.map(
      ([time], index) =>
        time !== steps[index - 1]?.[0] && [
          svg("line", { class: "rule", x1: 0, x2: width, y1: y(index) - 17, y2: y(index) - 17, "stroke-dasharray": "2 3" }),
          svg("text", { x: 0, y: y(index) }, time.toFixed(4)),
        ],
    );
    const lines = names.map((_, column) =>
      svg("line", { x1: x(column), x2: x(column), y1: 0, y2: height, stroke: "var(--fibre)", "stroke-width": 1.5 }),
    );
    const drawn = steps.map((one, index) => step(one, places[index], y(index), x, names));
    filled(fill(byId("chart"), times, lines, drawn), { width, height }, []);
  }

  function draw() {
    listed = data.pairs.filter((pair) => isLive || isShown(pair.demand));
    if (!listed.includes(current)) current = listed.find((pair) => pair.outcome === "delivered") ?? listed[0];
    const index = listed.indexOf(current);
    fill(
      select,
      listed.map((pair) =>
        html("option", {}, `${shortened(pair.name ?? demands[pair.demand].id, 24)}:${pair.pair} · ${pair.outcome}`),
      ),
    );
    select.selectedIndex = index;
    select.disabled = box.hidden = !current;
    byId("previous-pair").disabled = index <= 0;
    byId("next-pair").disabled = index === listed.length - 1;
    if (!current) return void fill(byId("story"), isLive ? (data.whyNoPair ?? "Choose a pair, or a record in the tap.") : "There is no pair to show.");
    fill(byId("story"), html("b", {}, current.headline), ` ${current.remarks.join(" ")}`);
    drawChart();
  }

  function go(index) {
    current = listed[index];
    draw();
  }

  select.addEventListener("change", () => go(select.selectedIndex));
  onClick({
    "previous-pair": () => go(select.selectedIndex - 1),
    "next-pair": () => go(select.selectedIndex + 1),
    handshakes: draw,
  });
  return draw;
}
