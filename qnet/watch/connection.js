// Talking to the server. The page asks and waits for the answer, so a slow tab only ever delays itself.

const TOKEN = new URLSearchParams(location.search).get("token");

// The server understood, and says why not.
class Refused extends Error {}

function address(path, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value !== null && value !== undefined);
  return `${path}?${new URLSearchParams([["token", TOKEN], ...given])}`;
}

async function ask(path, parameters, options) {
  const response = await fetch(address(path, parameters), options);
  if (response.status === 403) throw new Refused("another qnet watch now has this port; open the address that it printed");
  const answer = await response.json();
  if (!response.ok) throw new Refused(answer.error);
  return answer;
}

// A run that hangs may go on, so it keeps its controls.
const isRunning = () => ["live", "stalled", "not answering"].includes(data.run.phase);

// Replaces an element's children only if they would differ, so that a click in progress is not lost.
function update(element, key, children) {
  const text = JSON.stringify(key);
  if (element.shownKey !== text) fill(element, children());
  element.shownKey = text;
}
