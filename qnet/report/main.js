// The controls that act on the whole page.

const root = document.documentElement;
root.dataset.theme = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";

overview();
const sections = [promises(), network(), deliveries(), qubitSchedule(), sequence()];

function choose(change = {}) {
  Object.assign(chosen, change);
  // A demand that has no slots in this epoch is shown in its first.
  const own = schedule.flows.filter((flow) => flow.demand === change.demand);
  if (own.length && !flowsAt(currentEpoch().slot).some((flow) => own.includes(flow)))
    chosen.epoch = Math.max(
      0,
      schedule.epochs.findIndex((epoch) => epoch.slot === own[0].since),
    );
  byId("demand").selectedIndex = chosen.demand === null ? 0 : chosen.demand + 1;
  byId("epoch").selectedIndex = chosen.epoch;
  for (const draw of sections) draw();
}

const demandOption = (demand) => html("option", {}, shortened(`${demand.id} (${demand.src} – ${demand.dst})`, 60));
fill(byId("demand"), html("option", {}, "all"), demands.map(demandOption));
fill(
  byId("epoch"),
  schedule.epochs.map(({ epoch, slot }) => html("option", {}, `${epoch}, from ${seconds(slot * SLOT)}`)),
);
byId("epoch").disabled = !schedule.epochs.length;
byId("demand").addEventListener("change", ({ target }) =>
  choose({ demand: target.selectedIndex ? target.selectedIndex - 1 : null }),
);
byId("epoch").addEventListener("change", ({ target }) => choose({ epoch: target.selectedIndex }));
byId("theme").addEventListener("click", () => {
  root.dataset.theme = root.dataset.theme === "dark" ? "light" : "dark";
  choose();
});
addEventListener("resize", () => choose());
addEventListener("scroll", () => showTip(null, ""), true);
addEventListener("pointermove", (event) =>
  showTip(event, !event.buttons && event.target.closest?.("[data-tip]")?.dataset.tip),
);

// The page opens on the busiest epoch.
const loads = schedule.epochs.map((epoch) => flowsAt(epoch.slot).length);
choose({ epoch: Math.max(0, loads.indexOf(largest(loads, 0))) });
