// The report: its views, and the choice of an epoch.

pageControls();
overview();
programs(data.programs);
byId("programs-link").hidden = byId("programs").hidden;
for (const part of document.querySelectorAll("footer [data-booking]")) part.hidden = !hasBookings(part.dataset.booking);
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

listDemands();
fill(
  byId("epoch"),
  schedule.epochs.map(({ epoch, slot }) => html("option", {}, `${epoch}, from ${seconds(slot * SLOT)}`)),
);
byId("epoch").disabled = !schedule.epochs.length;
byId("epoch").addEventListener("change", ({ target }) => choose({ epoch: target.selectedIndex }));

// The page opens on the busiest epoch.
const loads = schedule.epochs.map((epoch) => flowsAt(epoch.slot).length);
choose({ epoch: Math.max(0, loads.indexOf(largest(loads, 0))) });
