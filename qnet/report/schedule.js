// The schedule, a row for each qubit. The canvas is only as high as its box, and draws the rows and slots in view.

function qubitSchedule() {
  const [canvas, board] = [byId("gantt"), byId("board")];
  const [ROW, AXIS, MOST_HEIGHT, MOST_BOXES] = [14, 36, 560, 150000];
  const [, SWAP, DISTILL, HOLD, WINDOW] = schedule.kinds.keys();
  const KIND_WORDS = ["link attempts", "swap", "distillation", "holds a pair", "adaptive window"];
  const firstSlot = () => schedule.epochs[0].slot;
  const lengthOf = (bookings) =>
    largest(
      bookings.map(([, , end]) => end),
      1,
    );
  const boxesPerSlot = (flow) =>
    flow.protocols.reduce((sum, [bookings, starts]) => sum + bookings.length * starts.length, 0) / flow.cycle;
  let view = { from: 0, span: 1 };
  let [rows, rowOf, gutter, widest, shownFor] = [[], new Map(), 0, 1, {}];

  const plotWidth = () => board.clientWidth - gutter;
  const slotAt = (x) => view.from + ((x - gutter) / plotWidth()) * view.span;

  // The first slot, from this one on, in which the flow's instance with this start in the cycle runs.
  const nextInstance = (flow, start, slot) =>
    start + Math.ceil((Math.max(flow.start, slot) - start) / flow.cycle) * flow.cycle;

  // Calls `visit` for every booking of the given rows that meets the given slots.
  function eachBooking(from, to, [topRow, endRow], visit) {
    for (const flow of schedule.flows) {
      const until = Math.min(flow.until ?? schedule.cutAt ?? Infinity, to);
      if (flow.start >= until) continue;
      for (const [all, starts] of flow.protocols) {
        const bookings = all.filter(([qubit]) => rowOf.get(qubit) >= topRow && rowOf.get(qubit) < endRow);
        const earliest = from - lengthOf(bookings);
        for (const start of bookings.length ? starts : [])
          for (let pair = nextInstance(flow, start, earliest); pair < until; pair += flow.cycle)
            for (const [qubit, begin, end, kind] of bookings)
              if (pair + end > from && pair + begin < to) visit(flow, pair, qubit, pair + begin, pair + end, kind);
      }
    }
  }

  // All qubits in use, or those at the nodes of the chosen demand in the order of its route.
  function chooseRows(epoch) {
    const own = schedule.flows.filter((flow) => flow.demand === chosen.demand);
    const route = [
      ...new Set([...flowsAt(epoch.slot).filter((flow) => own.includes(flow)), ...own].flatMap((flow) => flow.route)),
    ];
    const place = (qubit) => route.indexOf(schedule.qubits[qubit][0]);
    rows = [...schedule.qubits.keys()];
    if (route.length) rows = rows.filter((qubit) => place(qubit) >= 0).sort((a, b) => place(a) - place(b));
    rowOf = new Map(rows.map((qubit, row) => [qubit, row]));
    byId("board-rows").style.height = `${AXIS + rows.length * ROW + 2}px`;
    const names = schedule.qubits.map(([node]) => textWidth(shortened(nodes[node].name, 20)));
    gutter = 44 + largest(names, 1);
  }

  function show(from, span) {
    span = clamp(span, 4, widest);
    view = { span, from: clamp(from, firstSlot(), Math.max(firstSlot(), lastSlot() - span, currentEpoch().slot)) };
    paint();
  }

  // With `close`, no more of the cycle than leaves its operations wide enough to see.
  function showCycle(close) {
    const epoch = currentEpoch();
    const flows = flowsAt(epoch.slot);
    const cycle = flows.find((flow) => flow.demand === chosen.demand)?.cycle ?? epoch.cycle;
    const shown = flows.filter((flow) => isShown(flow.demand));
    const longest = largest(
      shown.flatMap((flow) => flow.protocols.map(([bookings]) => lengthOf(bookings))),
      1,
    );
    const span = shown.length ? Math.max(cycle, longest) : 100;
    const affordable = MOST_BOXES / flows.reduce((sum, flow) => sum + boxesPerSlot(flow), 1);
    widest = Math.max(span, Math.min(lastSlot() - firstSlot(), affordable, 20000));
    if (isLive) return show(data.now / SLOT - 4, close ? Math.max(400, 8 * longest) : span);
    if (!close) return show(epoch.slot, span);
    // The first instance may start late in the cycle.
    const firsts = shown.flatMap((flow) =>
      flow.protocols.flatMap(([, starts]) => starts.map((start) => nextInstance(flow, start, epoch.slot))),
    );
    const first = firsts.length ? smallest(firsts) : epoch.slot;
    const narrow = Math.min(span, Math.max(100, 8 * longest));
    show(first + longest <= epoch.slot + narrow ? epoch.slot : first, narrow);
  }

  function paintRows(draw, [topRow, endRow], y, width) {
    let band = 0;
    rows.forEach((qubit, row) => {
      const [node, name] = schedule.qubits[qubit];
      const first = row === 0 || schedule.qubits[rows[row - 1]][0] !== node;
      band += first;
      if (row < topRow || row >= endRow) return;
      if (band % 2) draw.box("--faint", 0, y(row), width, ROW);
      draw.text("--quiet", name, gutter - 26, y(row) + 11);
      if (first) draw.text("--ink", shortened(nodes[node].name, 20), 4, y(row) + 11, gutter - 34);
    });
  }

  function paintBookings(context, draw, visible, x, y) {
    const named = chosen.demand === null && demands.length > 1;
    eachBooking(view.from, view.from + view.span, visible, ({ demand, name }, pair, qubit, begin, end, kind) => {
      const [left, top] = [Math.max(gutter, x(begin)), y(rowOf.get(qubit)) + 2];
      const full = x(end) - left;
      const width = full > 4 ? full - 1 : Math.max(full, 0.3);
      const gate = kind === SWAP || kind === DISTILL;
      context.globalAlpha = (isShown(demand) ? 1 : 0.16) * (kind === HOLD ? 0.28 : 1);
      draw.box(gate ? "--ink" : colourName(demand), left, top, width, ROW - 4);
      if (kind === DISTILL && width > 3) draw.box("--card", left + 1.2, top + 1.2, width - 2.4, ROW - 6.4);
      if (named && !gate && kind !== HOLD && Math.min(width, x(view.from + view.span) - left) > textWidth(name) + 6) draw.text("--card", name, left + 3, top + 9);
    });
    context.globalAlpha = 1;
  }

  function paintAxis(draw, x, width, height) {
    draw.box("--card", 0, 0, width, AXIS);
    draw.text("--quiet", "slot", 4, AXIS - 7);
    for (const slot of ticks(view.from, view.from + view.span, plotWidth() / 80, 1)) {
      draw.box("--fibre", x(slot), AXIS - 14, 1, 14);
      if (x(slot) + 4 + textWidth(String(slot)) < width) draw.text("--quiet", String(slot), x(slot) + 4, AXIS - 7);
    }
    let freeFrom = 0;
    for (const { epoch, slot } of schedule.epochs) {
      if (slot < view.from || slot > view.from + view.span) continue;
      draw.box("--accent", x(slot), 2, 1, height);
      if (x(slot) < freeFrom) continue;
      draw.text("--accent", `epoch ${epoch}`, Math.min(x(slot) + 4, width - textWidth(`epoch ${epoch}`)), 12);
      freeFrom = x(slot) + 66;
    }
  }

  function paint() {
    const [width, height] = [board.clientWidth, Math.min(MOST_HEIGHT, AXIS + rows.length * ROW + 2)];
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    const [context, style, palette] = [canvas.getContext("2d"), getComputedStyle(canvas), {}];
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = `11px ${FONT}`;
    const useColour = (name) => (context.fillStyle = palette[name] ??= style.getPropertyValue(name));
    const draw = {
      box: (name, ...where) => (useColour(name), context.fillRect(...where)),
      text: (name, ...what) => (useColour(name), context.fillText(...what)),
    };
    const scrolled = board.scrollTop;
    const x = (slot) => gutter + ((slot - view.from) / view.span) * (width - gutter);
    const y = (row) => AXIS + row * ROW - scrolled;
    const visible = [Math.floor(scrolled / ROW), Math.ceil((scrolled + height - AXIS) / ROW)];
    paintRows(draw, visible, y, width);
    paintBookings(context, draw, visible, x, y);
    paintAxis(draw, x, width, height);
    const [from, to] = [Math.round(view.from), Math.round(view.from + view.span)];
    const epoch = currentEpoch();
    byId("window").textContent =
      `Slots ${from} to ${to} (${seconds(from * SLOT)} to ${seconds(to * SLOT)}), ${counted(rows.length, "qubit")} in use. ` +
      `Epoch ${epoch.epoch} repeats every ${counted(epoch.cycle, "slot")}. Colours are demands.`;
  }

  function bookingAt(event) {
    const [slot, row] = [Math.floor(slotAt(event.offsetX)), Math.floor((event.offsetY - AXIS + board.scrollTop) / ROW)];
    let text = "";
    if (event.offsetX >= gutter && event.offsetY >= AXIS)
      eachBooking(slot, slot + 1, [row, row + 1], ({ name: id }, pair, qubit, begin, end, kind) => {
        const [node, name] = schedule.qubits[qubit];
        const pairs = kind === WINDOW ? `${pair}0000 and later rounds` : pair;
        text = `${id}:${pairs}\n${nodes[node].name}/${name}: ${KIND_WORDS[kind]}, slots ${begin} to ${end}`;
      });
    return text;
  }

  function zoom(factor, x = gutter) {
    const [anchor, span] = [slotAt(Math.max(x, gutter)), clamp(view.span / factor, 4, widest)];
    show(anchor - ((anchor - view.from) * span) / view.span, span);
  }

  const shift = (share) => show(view.from + share * view.span, view.span);
  movable(canvas, { zoom, move: (dx, dy) => ((board.scrollTop -= dy), shift(-dx / plotWidth())) });
  onClick({
    earlier: () => shift(-0.5),
    later: () => shift(0.5),
    "zoom-in": () => zoom(2),
    "zoom-out": () => zoom(0.5),
    "one-cycle": () => showCycle(false),
  });
  canvas.addEventListener("pointermove", (event) => (canvas.dataset.tip = bookingAt(event)));
  board.addEventListener("scroll", () => board.hidden || paint());

  function draw() {
    const empty = !IS_CENTRAL || !schedule.flows.length || !currentEpoch();
    board.hidden = empty;
    const key = (kind, index) => hasBookings(kind) && html("span", {}, html("i", { class: `key ${kind}` }), KIND_WORDS[index]);
    fill(byId("booking-legend"), schedule.kinds.map(key));
    for (const button of byId("schedule").querySelectorAll("button")) button.disabled = empty;
    if (empty) {
      byId("window").textContent = isLive ? "No demand is scheduled." : "No demand was scheduled.";
      shownFor = {};
      return;
    }
    chooseRows(currentEpoch());
    if (shownFor.demand === chosen.demand && (isLive || shownFor.epoch === chosen.epoch)) return paint();
    shownFor = { ...chosen };
    board.scrollTop = 0;
    showCycle(true);
  }

  // Where a slot lies, in pixels from the left, or null. With `follow`, the view turns to the page that has it.
  draw.place = (slot, follow) => {
    if (board.hidden) return null;
    const share = () => (slot - view.from) / view.span;
    if (follow && (share() < 0 || share() > 0.95)) show(slot - 0.05 * view.span, view.span);
    return share() < 0 || share() > 1 ? null : gutter + share() * plotWidth();
  };
  return draw;
}
