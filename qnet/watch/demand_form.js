// Making and cancelling demands.

function demandForm() {
  const [form, list] = [byId("request-form"), byId("own-demands")];
  const ends = nodes.filter(({ role }) => role === "end").map(({ name }) => name);
  const MOST_LISTED = 6;
  const SUGGESTED = { fidelity: "0.55", rate: "0.5" };
  const undecided = new Map(); // the requests of this tab whose answer gets a notice, by their demand
  for (const name of ["src", "dst"]) fill(form.elements[name], ends.map((value) => html("option", { value }, shortened(value, 30))));
  form.elements.dst.selectedIndex = Math.min(1, ends.length - 1);

  function field({ name, label, help, choices, default: usual }) {
    const shared = { name, tip: help, "aria-description": help };
    const option = (value) => html("option", { value: value === usual ? "" : value, selected: value === usual ? "" : null }, value);
    const control = choices.length
      ? html("select", shared, choices.map(option))
      : html("input", { ...shared, value: SUGGESTED[name] ?? "", placeholder: usual === null ? null : String(usual), autocomplete: "off" });
    return html("label", {}, `${label} `, control);
  }
  byId("request-submit").before(...data.demandFields.filter(({ folded }) => !folded).map(field));
  fill(byId("more-terms"), data.demandFields.filter(({ folded }) => folded).map(field));

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const { src, dst, ...terms } = Object.fromEntries(new FormData(form));
    const done = await act({ action: "request", src, dst, terms });
    if (done) undecided.set(done.demand, done);
  });

  function announce({ id, status, reason }) {
    if (!undecided.has(id) || status === "pending") return;
    const word = status[0].toUpperCase() + status.slice(1);
    notify(STATUS_TONES[status] ?? "open", word, `demand ${id}${reason ? `; ${reason}` : ""}.`, !reason && undecided.get(id).command);
    undecided.delete(id);
  }

  // A demand that was requested during a pause is not in the run's table yet.
  function line([id, demand, waits]) {
    const onclick = () => act({ action: "cancel", demand: id });
    const cancel = html("button", { type: "button", class: "small", "data-key": id, "aria-label": `Cancel ${id}`, onclick }, "Cancel");
    const status = demand?.status ?? "pending";
    return html(
      "p",
      { class: "line" },
      data.run.ownDemands.includes(id) && cancel,
      html("b", { class: "status" }, id),
      (demand || !waits) && html("span", { class: `status ${STATUS_TONES[status] ?? "open"}` }, status),
      waits && [waitingMark(), html("span", {}, `to be ${waits === "cancel" ? "cancelled" : "requested"}`)],
      demand && html("span", { class: "quiet" }, `${demand.src} – ${demand.dst}${demand.reason ? `. ${demand.reason}` : ""}`),
    );
  }

  return () => {
    byId("request").hidden = !isRunning();
    demands.forEach(announce);
    const made = data.run.done.filter(({ action }) => action === "request").map(({ demand }) => demand);
    const own = [...new Set([...data.run.ownDemands, ...made.slice(-MOST_LISTED)])].map((id) => [
      id,
      demands.find((demand) => demand.id === id),
      waitingActions().findLast(({ demand }) => demand === id)?.action,
    ]);
    const key = [own.map(([id, demand, waits]) => [id, demand?.status, demand?.reason, waits]), data.run.ownDemands];
    update(list, key, () => own.map(line));
  };
}
