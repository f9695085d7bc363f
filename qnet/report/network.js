// The topology with one epoch's routes. Zooming spreads the nodes and not their marks, which makes room for more names.

// `overlay` is given the nodes' places and radius, and returns what the live page draws on top.
function network(overlay = () => []) {
  const map = byId("map");
  const large = nodes.length > 30;
  const radius = large ? 3.5 : 7;
  const [spanX, spanY] = [0, 1]
    .map((axis) => nodes.map((node) => node.at[axis]))
    .map((all) => largest(all, 0) - smallest(all));
  const places = [...nodes, ...stations];
  const degrees = places.map(() => 0);
  for (const [a, b] of data.links) (degrees[a]++, degrees[b]++);
  const fibres = new Set(data.links.map(([a, b]) => hopKey(a, b)));
  const tallest = isLive ? clamp(innerHeight - 230, 380, 760) : 760; // the live page keeps the whole map in view
  const height = large ? clamp(Math.round(Math.min(1100, innerWidth - 90) * (spanY / (spanX || 1))), 300, tallest) : 310;
  let view = { zoom: 1, x: 0, y: 0 };
  byId("side-by-side").classList.toggle("large", large);
  map.setAttribute("height", height);
  byId("station-key").hidden = !stations.length;

  function placed(width) {
    const scale = view.zoom * Math.min((width - Math.min(110, width / 6)) / (spanX || 0.01), (height - 56) / (spanY || 0.01));
    const points = nodes.map(({ at }) => [width / 2 + view.x + (at[0] - 0.5) * scale, height / 2 + view.y - (at[1] - 0.5) * scale]);
    // A station stands amid the ends of its links, and steps aside for whatever is there already.
    for (const { links } of stations) {
      const spot = [0, 1].map((axis) => links.flat().reduce((sum, end) => sum + points[end][axis], 0) / (2 * links.length));
      while (points.some(([x, y]) => Math.hypot(x - spot[0], y - spot[1]) < 3 * radius)) (spot[0] += radius, (spot[1] -= radius));
      points.push(spot);
    }
    return points;
  }

  const segment = (from, to) => ({ x1: from[0], y1: from[1], x2: to[0], y2: to[1] });
  const hops = (flow) => flow.route.slice(1).flatMap((node, index) => legs(flow.route[index], node));
  const routeText = (flow) => flow.route.map((node) => nodes[node].name).join(" – ");

  // Routes that share a fibre lie side by side.
  function routes(flows, points) {
    const sharing = new Map();
    for (const flow of flows)
      for (const hop of hops(flow)) sharing.set(hopKey(...hop), [...(sharing.get(hopKey(...hop)) ?? []), flow]);
    const drawn = (flow) => {
      const alone = chosen.demand === flow.demand;
      const pieces = hops(flow).map((hop) => {
        const others = sharing.get(hopKey(...hop));
        const [from, to] = [points[Math.min(...hop)], points[Math.max(...hop)]];
        const gap = Math.min(large ? 2 : 4, (large ? 8 * Math.sqrt(view.zoom) : 16) / others.length);
        const shift = alone
          ? 0
          : (gap * (others.indexOf(flow) - (others.length - 1) / 2)) /
            (Math.hypot(to[0] - from[0], to[1] - from[1]) || 1);
        const [dx, dy] = [(from[1] - to[1]) * shift, (to[0] - from[0]) * shift];
        return `M${from[0] + dx},${from[1] + dy}L${to[0] + dx},${to[1] + dy}`;
      });
      return svg("path", {
        class: "series route",
        d: pieces.join(""),
        stroke: colour(flow.demand),
        "stroke-width": alone ? 5 : large ? 1.7 : 3,
        opacity: isShown(flow.demand) ? 1 : 0.14,
        tip: `${flow.name}\n${routeText(flow)}`,
        onclick: () => toggle(flow.demand),
      });
    };
    return [...flows].sort((a, b) => isShown(a.demand) - isShown(b.demand)).map(drawn);
  }

  function faults(epoch, points) {
    const [since, until] = isLive ? [data.now, Infinity] : epoch ? [epoch.slot * SLOT, epoch.until * SLOT] : [0, Infinity];
    return data.faults
      .filter((fault) => fault.at < until && (fault.ended ?? Infinity) > since)
      .map((fault) => {
        const mark = { class: `faulty ${fault.kind}`, tip: `F${fault.id}: ${fault.spec}` };
        const at = (name) => points[placeOf.get(name)];
        // A message fault's link may join any two nodes, or a node and the controller.
        if (fault.link && fibres.has(hopKey(...fault.link.map((name) => placeOf.get(name)))))
          return legs(...fault.link.map((name) => placeOf.get(name))).map(([a, b]) => svg("line", { ...mark, ...segment(points[a], points[b]), "stroke-width": 13 }));
        return (fault.station ? [fault.station] : (fault.link ?? fault.nodes))
          .filter(at)
          .map((name) => svg("circle", { ...mark, cx: at(name)[0], cy: at(name)[1], r: radius + 7 }));
      });
  }

  // Names go where they cover neither a node nor another name, first those of the chosen route, from its ends.
  function labels(points, width, own) {
    const onRoute = new Set(own?.route);
    const inView = places
      .map((_, index) => index)
      .filter((i) => points[i][0] > 0 && points[i][0] < width && points[i][1] > 0 && points[i][1] < height);
    const taken = inView.map((i) => [points[i][0] - radius, points[i][1] - radius, 2 * radius, 2 * radius]);
    const free = ([x, y, w, h]) =>
      x >= 0 && x + w <= width && y >= 0 && y + h <= height && !taken.some(([a, b, c, d]) => x < a + c && a < x + w && y < b + d && b < y + h);
    inView.sort((a, b) => onRoute.has(b) - onRoute.has(a) || (onRoute.has(a) ? -1 : 1) * (degrees[b] - degrees[a]));
    return inView.slice(0, 400).map((index) => {
      const strong = !large || onRoute.has(index);
      const [name, [x, y], gap] = [shortened(places[index].name, 20), points[index], radius + 3];
      const w = textWidth(name, strong) + 6;
      const above = [x - w / 2, y - gap - 12],
        below = [x - w / 2, y + gap];
      const spots = [
        ...(y > height / 2 + view.y + 1 ? [below, above] : [above, below]),
        [x + radius + 1, y - 6],
        [x - radius - 1 - w, y - 6],
      ];
      const spot =
        spots.find((corner) => free([...corner, w, 12])) ??
        (own?.route.at(0) === index || own?.route.at(-1) === index ? [clamp(spots[0][0], 0, width - w), spots[0][1]] : null);
      if (!spot) return null;
      taken.push([spot[0], spot[1] - 2, w, 16]);
      const place = { x: spot[0] + w / 2, y: spot[1] + 10, "text-anchor": "middle", "pointer-events": "none" };
      return svg("text", { ...place, class: strong ? "halo strong" : "halo" }, name);
    });
  }

  function mark(node, [x, y]) {
    if (node.analysers) {
      const r = radius + 2;
      const tip = `${node.name}\n${counted(node.analysers, "analyser")} for ${counted(node.links.length, "link")}`;
      return svg("path", { class: "station", d: `M${x - r},${y}l${r},${-r}l${r},${r}l${-r},${r}z`, tip });
    }
    const tip = `${node.name}\n${node.qubits[0]} communication and ${node.qubits[1]} storage qubits`;
    if (node.role === "end") return svg("circle", { class: "node", cx: x, cy: y, r: radius, tip });
    const side = 1.7 * radius;
    return svg("rect", {
      class: "node repeater",
      x: x - side / 2,
      y: y - side / 2,
      width: side,
      height: side,
      rx: 1.5,
      tip,
    });
  }

  function caption(epoch, flows, own) {
    if (!epoch && !IS_CENTRAL) return "No demand has a route.";
    if (!epoch) return isLive ? "No schedule is in force yet." : "No schedule came into force.";
    const when = `${IS_CENTRAL ? `Epoch ${epoch.epoch}, from` : "From"} ${seconds(epoch.slot * SLOT)}: `;
    // A few routes are also given in words, for those who cannot tell their colours apart.
    const listed = flows.map((flow) => `${flow.name} takes ${routeText(flow)}`).join("; ");
    if (chosen.demand === null && listed && listed.length < 120) return `${when}${listed}.`;
    if (chosen.demand === null) return `${when}${counted(flows.length, "route")}. Choose a demand to follow it.`;
    return `${when}${demands[chosen.demand].id} ${own ? `takes ${routeText(own)}` : "has no route"}.`;
  }

  function draw() {
    const [width, epoch] = [map.clientWidth, currentEpoch()];
    const points = placed(width);
    const flows = epoch ? flowsAt(epoch.slot) : [];
    const own = flows.find((flow) => flow.demand === chosen.demand);
    const fibre = ([a, b, km]) =>
      legs(a, b).map(([from, to]) =>
        svg("line", {
          ...segment(points[from], points[to]),
          stroke: "var(--fibre)",
          "stroke-width": 1.5,
          tip: `${places[from].name} – ${places[to].name}${to === b ? `, ${figure(km)} km` : ""}`,
        }),
      );
    const marks = places.map((node, index) => mark(node, points[index]));
    const fibresAndRoutes = [faults(epoch, points), data.links.map(fibre), routes(flows, points)];
    fill(map, fibresAndRoutes, marks, overlay(points, radius), labels(points, width, own));
    byId("route").textContent = caption(epoch, flows, own);
  }

  function show(next) {
    view = next;
    draw();
  }

  function zoom(factor, x = map.clientWidth / 2, y = height / 2) {
    const by = clamp(view.zoom * factor, 1, 60) / view.zoom;
    const [dx, dy] = [x - map.clientWidth / 2, y - height / 2];
    show({ zoom: view.zoom * by, x: dx + (view.x - dx) * by, y: dy + (view.y - dy) * by });
  }

  movable(map, { zoom, move: (dx, dy) => show({ ...view, x: view.x + dx, y: view.y + dy }) });
  onClick({
    "map-in": () => zoom(1.6),
    "map-out": () => zoom(1 / 1.6),
    "map-reset": () => show({ zoom: 1, x: 0, y: 0 }),
  });
  return draw;
}
