// Links that herald and pairs that arrive, painted over the map and fading as emulated time goes on.

function flashes() {
  const [map, canvas] = [byId("map"), html("canvas", { id: "flashes", "aria-hidden": "true" })];
  let [points, radius, palette, rows] = [[], 0, {}, new Map()];
  map.before(canvas);

  // The map tells where its nodes are whenever it is drawn.
  function place(places, nodeRadius) {
    [points, radius, palette] = [places, nodeRadius, {}];
    const { clientWidth: width, clientHeight: height } = map;
    if (canvas.style.width === `${width}px` && canvas.style.height === `${height}px`) return;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  }

  function paint(all, now, span) {
    if (rows.of !== demands) rows = Object.assign(new Map(demands.map(({ id }, row) => [id, row])), { of: demands });
    const context = canvas.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, canvas.width, canvas.height);
    context.lineCap = "round";
    for (const [time, demand, node, peer] of all) {
      const [age, row] = [(now - time) / span, rows.get(demand)];
      if (age < 0 || age >= 1 || !isShown(row)) continue;
      const name = row === undefined ? "--quiet" : colourName(row);
      context.strokeStyle = palette[name] ??= getComputedStyle(canvas).getPropertyValue(name);
      context.globalAlpha = (peer ? 0.45 : 0.9) * (1 - age);
      context.lineWidth = peer ? 1.7 * radius : 2.5;
      const from = points[placeOf.get(node)];
      context.beginPath();
      if (peer) for (const [a, b] of legs(placeOf.get(node), placeOf.get(peer))) (context.moveTo(...points[a]), context.lineTo(...points[b]));
      else context.arc(...from, radius * (1.4 + 1.8 * age), 0, 2 * Math.PI);
      context.stroke();
    }
  }

  return { place, paint };
}
