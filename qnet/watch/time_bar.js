// The run's time. A live run is paused, stepped and sped up on the bus; a recording, here in the page.

// In whole nanoseconds, because a step ends on the last one of its slot.
const slotOf = (time) => Math.floor(Math.round(time * 1e9) / Math.round(SLOT * 1e9));

function timeBar() {
  const [slider, speed] = [byId("slider"), byId("speed")];
  const SPEEDS = [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100];
  // A recording stands at `at`, or moves on from there since the wall time `since`.
  const playback = { at: null, since: null, speed: 1 };

  const isRecording = () => data.run.end !== undefined;
  const isPlaying = () => playback.since !== null;
  const clock = () => (isRecording() ? { paused: !isPlaying(), speed: playback.speed } : data.run.clock);

  // The time to ask the server for. A live run has only its present.
  function wanted() {
    if (!isRecording()) return null;
    const played = isPlaying() ? ((performance.now() - playback.since) / 1000) * playback.speed : 0;
    const at = Math.min((playback.at ?? data.run.end) + played, data.run.end);
    if (at === data.run.end) Object.assign(playback, { at, since: null });
    return at;
  }

  function seek(at, playing) {
    Object.assign(playback, { at, since: playing ? performance.now() : null });
    refresh();
  }

  // The tab's address holds its position, so that a reload or a copied link comes back to it.
  function remember(at) {
    if (location.hash !== `#t=${at}`) history.replaceState(null, "", `#t=${at}`);
  }

  function remembered() {
    const at = Number(new URLSearchParams(location.hash.slice(1)).get("t"));
    return at > 0 ? at : 0;
  }
  addEventListener("hashchange", () => isRecording() && seek(remembered(), false));

  onClick({
    pause: () => {
      if (!isRecording()) return act({ action: "clock", change: clock().paused ? "resume" : "pause" });
      seek(wanted() === data.run.end ? 0 : wanted(), !isPlaying());
    },
    step: async () => {
      if (!isRecording()) return act({ action: "clock", change: "step" });
      seek((await ask("/next", { at: wanted() })).at, false);
    },
  });
  slider.addEventListener("keydown", (event) => {
    // Browsers disagree on how far an arrow moves a slider that has no steps.
    const way = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
    if (way) (event.preventDefault(), seek(Math.max(0, wanted() + (way * data.run.end) / 100), false));
  });
  slider.addEventListener("input", () => seek(Number(slider.value), false));
  speed.addEventListener("change", () => {
    if (!isRecording()) return act({ action: "clock", change: Number(speed.value) });
    seek(wanted(), isPlaying());
    playback.speed = Number(speed.value);
  });

  // The word in the bar, its tone, and a sentence. `trouble` is set while this page gets no news from its server.
  function phase(trouble) {
    const { phase, error, notice } = data.run;
    const LAST_KNOWN = "This page shows the last that it knew.";
    if (trouble) return [trouble.word, "missed", `${trouble.text} ${LAST_KNOWN}`];
    if (phase === "broken") {
      const covered = `The figures cover only its first ${seconds(data.run.end ?? latest.now)}.`;
      if (error.includes("interrupted")) return ["interrupted", "missed", `${error[0].toUpperCase()}${error.slice(1)}. ${covered}`];
      return ["broken", "missed", `The run broke: ${error}. ${covered}`];
    }
    if (phase === "not answering") return [phase, "missed", `The run's bus does not answer. It may be stopped or overloaded. ${LAST_KNOWN}`];
    if (phase === "stalled")
      return [phase, "near", "Emulated time stands still, though nobody has paused it. The run waits for one of its processes or programs."];
    if (phase === "ended") return ["ended", "open", notice];
    return clock()?.paused ? ["paused", "near", notice] : ["live", "met", notice];
  }

  function draw(now, trouble) {
    const [word, tone, note] = phase(trouble);
    update(byId("phase"), word, () => word);
    update(byId("run-note"), note, () => note);
    byId("phase").className = tone;
    Object.assign(byId("run-note"), { hidden: !note, className: `alert ${tone === "met" ? "open" : tone}` });
    const epoch = IS_CENTRAL && currentEpoch()?.epoch;
    fill(byId("time"), html("b", {}, `${now.toFixed(2)} s`), ` · slot ${whole(slotOf(now))}`, epoch && ` · epoch ${epoch}`);
    const state = !trouble && (isRecording() || isRunning()) ? clock() : null;
    for (const control of [byId("pause"), byId("step"), speed]) control.hidden = !state;
    slider.hidden = !state || !isRecording();
    if (!state) return;
    byId("pause").textContent = !state.paused ? "Pause" : isRecording() ? "Play" : "Resume";
    const option = (value) => html("option", { value, disabled: value ? null : "", selected: value === state.speed ? "" : null }, value ? `${value}×` : "full speed");
    update(speed, state.speed, () => [...new Set([...SPEEDS, state.speed])].sort((a, b) => a - b).map(option));
    if (!isRecording()) return;
    Object.assign(slider, { max: data.run.end, value: wanted(), ariaValueText: seconds(wanted()) });
    remember(wanted());
  }

  const paced = () => clock()?.speed ?? 1;
  return { wanted, draw, speed: paced, start: () => isRecording() && (playback.at = remembered()) };
}
