// Doing something to the run, and saying what came of it. Notices have a row of their own, so they cover nothing.

const NOTICE_TIME = { missed: 15000, other: 7000 }; // milliseconds
let noticeTimer = null;
const actionsUnderWay = new Set();

const isPaused = () => Boolean(data.run.clock?.paused) && data.run.phase === "live";
// Nothing happens in the network until its time has moved on.
const isWaiting = (done) => isPaused() && done.at >= latest.now;
const waitingActions = () => data.run.done.filter(isWaiting);
const waitingMark = () => html("b", { class: "status near" }, "waiting");

function commandLine(command, key) {
  async function copy({ currentTarget: button }) {
    getSelection().selectAllChildren(button.previousSibling); // for a browser that refuses the clipboard
    const word = await navigator.clipboard.writeText(command).then(() => "Copied", () => "Press Ctrl-C");
    button.textContent = word;
    setTimeout(() => (button.textContent = "Copy"), 2000);
  }
  const button = html("button", { type: "button", class: "small", "data-key": `copy ${key}`, onclick: copy }, "Copy");
  return html("span", { class: "command" }, html("code", {}, command), button);
}

// `word` says in text what `tone` says in colour.
function notify(tone, word, text, command) {
  const box = byId("last-action");
  const close = () => (box.hidden = true);
  const leave = () => (box.matches(":hover, :focus-within") ? (noticeTimer = setTimeout(leave, 500)) : close());
  fill(
    box,
    html("span", {}, html("b", { class: "status" }, `${word}: `), text),
    command && commandLine(command, "notice"),
    html("button", { type: "button", class: "small", "aria-label": "Close the notice", onclick: close }, "×"),
  );
  Object.assign(box, { className: tone, hidden: false });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(leave, NOTICE_TIME[tone] ?? NOTICE_TIME.other);
}

// Returns what was done, or null. An action that is still under way is not sent again.
async function act(action) {
  const body = JSON.stringify(action);
  if (actionsUnderWay.has(body)) return null;
  actionsUnderWay.add(body);
  const slow = setTimeout(() => notify("near", "Waiting", "the run has not answered yet."), 1500);
  try {
    const done = await ask("/action", {}, { method: "POST", body });
    if (done.action !== "clock" && isPaused()) notify("near", "Waiting", `${done.text}.`, done.command);
    else if (done.action === "request") notify("open", "Sent", `${done.text}.`, done.command);
    else notify("met", "Done", done.text.replace(/\.?$/, "."), done.command);
    return done;
  } catch (error) {
    notify("missed", "Not done", error instanceof Refused ? error.message : "qnet watch does not answer.");
    return null;
  } finally {
    clearTimeout(slow);
    actionsUnderWay.delete(body);
    refresh();
  }
}

// The actions of all tabs, which outlast their notices.
function drawActions() {
  const [done, waiting] = [data.run.done, waitingActions()];
  const line = (one) =>
    html(
      "p",
      { class: "line" },
      html("span", {}, html("span", { class: "quiet" }, `${seconds(one.at)} `), `${one.text}. `, isWaiting(one) && waitingMark()),
      one.command && commandLine(one.command, one.number),
    );
  const key = [done.at(-1)?.number, waiting.length];
  byId("actions").hidden = !done.length;
  update(byId("action-list"), key, () => done.map(line).reverse());
  update(byId("waiting"), key, () =>
    waiting.length && [html("b", { class: "status near" }, "Waiting for Resume or Step: "), `${waiting.map(({ text }) => text).join("; ")}.`],
  );
  if (!isPaused() && byId("last-action").className === "near" && !actionsUnderWay.size) byId("last-action").hidden = true;
}
