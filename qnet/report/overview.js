// The set-up, the totals, the audit and the faults.

function overview() {
  const { settings, totals } = data;
  const provision = {
    paper: "fixed slots with the paper's provisioning",
    confidence: `fixed slots, confidence ${settings.confidence}`,
    adaptive: `adaptive windows, confidence ${settings.confidence}`,
  }[settings.provision];
  byId("setup").textContent = [
    `${counted(nodes.length, "node")}, ${counted(data.links.length, "link")}`,
    `hardware ${data.hardware}`,
    ...(IS_CENTRAL
      ? [`${settings.scheduler} scheduler, ${settings.protocols} protocols, ${provision}`, `${figure(SLOT * 1000, 6)} ms slots`]
      : ["distributed control, with no controller and no schedule"]),
  ].join(" · ");

  const tile = (value, label, tone = "") => html("div", { class: `tile ${tone}` }, html("b", {}, value), label);
  const statuses = Object.entries(totals.statuses);
  const total = statuses.reduce((sum, [, count]) => sum + count, 0);
  const oneSided = totals.oneSided ? `, ${whole(totals.oneSided)} one-sided` : "";
  const violations = summary.violation_count;
  const isInterrupted = !summary.complete && Boolean(summary.error);
  const goesOn = isLive && !summary.complete && !isInterrupted;
  const failed = summary.expectations.filter(({ held }) => !held).length;
  fill(
    byId("tiles"),
    tile(
      seconds(summary.emulated_seconds),
      `${isInterrupted ? "until it was interrupted; " : ""}${summary.clock} clock, ${IS_CENTRAL ? counted(summary.epoch, "epoch") : "no controller"}`,
      isInterrupted ? "missed" : "",
    ),
    tile(
      counted(total, "demand"),
      statuses.map(([status, count]) => `${whole(count)} ${status}`).join(", ") || "none was made",
    ),
    tile(counted(totals.delivered, "pair"), `delivered; ${whole(totals.failed)} failed${oneSided}`),
    summary.blocking?.offered &&
      tile(
        `${figure(100 * summary.blocking.probability)}% blocked`,
        `${whole(summary.blocking.blocked)} of ${counted(summary.blocking.offered, "arrival")}; 95% interval ${figure(100 * summary.blocking.low, 2)}% to ${figure(100 * summary.blocking.high, 2)}%`,
      ),
    tile(counted(totals.faults, "fault"), "injected"),
    tile(
      violations ? counted(violations, "violation") : "Audit clean",
      `${counted(summary.operations, "operation")}, ${whole(summary.late_operations)} late`,
      violations ? "missed" : "met",
    ),
    summary.expectations.length &&
      tile(
        `${whole(summary.expectations.length - failed)} of ${whole(summary.expectations.length)}`,
        `expectations ${summary.complete ? "held" : "hold so far"}`,
        goesOn ? "" : failed ? "missed" : summary.complete ? "met" : "",
      ),
  );

  // Until a run is complete, an expectation is only compared with the figures so far.
  const expectationRow = ({ text, held, words }) => {
    const [word, tone] = summary.complete ? (held ? ["held", "met"] : ["failed", "missed"]) : [held ? "holds so far" : "not met so far", "open"];
    return html("tr", {}, html("td", { class: `verdict status ${tone}` }, word), html("td", { class: "prose" }, html("code", {}, text)), html("td", { class: "prose" }, words));
  };
  byId("expectations").hidden = !summary.expectations.length;
  table("expectation-table", ["Result", "Expectation", "What the run gave"], summary.expectations.map(expectationRow));

  const violation = (v) => html("li", {}, `${seconds(v.time)}: ${v.kind} at ${v.node}: ${v.detail}`);
  fill(
    byId("alerts"),
    // The live page says this beside its controls.
    summary.error &&
      !isLive &&
      html(
        "div",
        { class: "alert" },
        html("b", {}, isInterrupted ? `This run is not complete. Its figures cover only the first ${seconds(summary.emulated_seconds)}: ` : "This run failed: "),
        `${summary.error}.`,
      ),
    data.overloaded && html("div", { class: "alert" }, data.pace),
    summary.warnings.length &&
      html("div", { class: "alert near" }, html("ul", {}, summary.warnings.map((text) => html("li", {}, `${text}.`)))),
    violations &&
      html(
        "div",
        { class: "alert" },
        html("b", {}, "The audit found:"),
        html("ul", {}, summary.violations.map(violation)),
      ),
  );

  const number = (text) => html("td", { class: "number" }, text);
  const unrecovered = goesOn ? "not yet" : isInterrupted ? "not seen" : "never";
  const faultRow = (fault) =>
    html(
      "tr",
      {},
      html("td", { class: "prose" }, html("b", {}, `F${fault.id} `), html("code", {}, fault.spec)),
      [fault.at, fault.ended, fault.time_to_detect].map((time) => number(seconds(time))),
      number(!fault.harmed ? (summary.complete || fault.ended !== null ? "no harm" : "no harm so far") : fault.time_to_recover === null ? unrecovered : seconds(fault.time_to_recover)),
      number(whole(fault.pairs_lost)),
    );
  for (const part of document.querySelectorAll("[data-control]")) part.hidden = (part.dataset.control === "central") !== IS_CENTRAL;
  byId("faults").hidden = !data.faults.length;
  table(
    "fault-table",
    ["Fault", "#Began", "#Ended", "#Detected in", "#Recovered in", "#Pairs lost"],
    data.faults.map(faultRow),
  );

  for (const note of document.querySelectorAll("[data-left-out]")) {
    const pieces = (data.leftOut[note.dataset.leftOut] ?? "").split("`");
    fill(
      note,
      pieces.map((piece, index) => (index % 2 ? html("code", {}, piece) : piece)),
    );
  }
  const discarded = Object.entries(summary.discarded_messages).map(([cause, count]) => `${whole(count)} ${cause}`);
  fill(
    byId("provenance"),
    discarded.length && `Messages dropped on receipt: ${discarded.join(", ")}. `,
    !data.overloaded && data.pace && `${data.pace} `,
    `${summary.qnet && summary.qnet !== data.version ? `Run by qnet ${summary.qnet}, and shown` : "Made"} by qnet ${data.version}. Seed ${summary.seed}`,
    isLive ? "." : ["; trace digest ", html("code", {}, summary.digest)],
  );
}
