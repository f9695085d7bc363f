// What quantum programs returned, and the messages between them.

function programs({ directions, messages, results, rounds, pending, error }) {
  const number = (text) => html("td", { class: "number" }, text);
  const code = (text) => html("td", { class: "prose" }, html("code", {}, text));
  const delay = (value) => number(value === null ? "–" : `${figure(value * 1000)} ms`);
  const route = (entry) => html("td", {}, `${entry.from} → ${entry.to}`);
  const roles = [...new Set(results.flatMap(Object.keys))];
  const total = directions.reduce((sum, direction) => sum + direction.messages, 0);

  byId("programs").hidden = !roles.length && !total && !pending && !error;
  Object.assign(byId("programs-error"), { hidden: !error, textContent: error ?? "" });
  byId("program-results").hidden = !roles.length;
  byId("program-messages").hidden = !total;
  table(
    "result-table",
    ["#Round", ...roles.map((role) => ` ${role} returned`)],
    results.map((result, index) =>
      html("tr", {}, number(index + 1), roles.map((role) => code(Object.hasOwn(result, role) ? result[role] : "–"))),
    ),
  );
  table(
    "direction-table",
    ["Classical messages", "#Sent", "#Bytes", "#Transmissions", "#Lost on the way", "#Mean delay", "#Worst delay"],
    directions.map((d) =>
      html(
        "tr",
        {},
        route(d),
        [d.messages, d.bytes, d.transmissions, d.lost].map((count) => number(whole(count))),
        delay(d.mean),
        delay(d.worst),
      ),
    ),
  );
  table(
    "message-table",
    ["#Sent at", "From and to", "#Tries", "#Delay", "Message"],
    messages.map((m) => html("tr", {}, number(seconds(m.sent)), route(m), number(m.tries), delay(m.delay), code(m.text))),
  );
  fill(
    byId("programs-note"),
    isLive && (pending ? "The run's summary has no results of its programs. " : "This is of the whole run, wherever the slider stands. "),
    rounds > results.length && `These are the first ${results.length} of ${whole(rounds)} rounds; summary.json has all. `,
    total > messages.length && [
      `The list has the first ${messages.length} of ${whole(total)} messages; `,
      html("code", {}, "qnet trace DIR --type classical"),
      " shows all.",
    ],
  );
}
