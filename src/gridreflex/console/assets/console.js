// Asks for a snapshot twice a second and shows it. Text only ever enters the page as textContent.
"use strict";

const POLL_MS = 500;
const STALE_MS = 2500;
const READINGS = [
  ["loading_pct_max", "worst loading", 1, "%"],
  ["voltage_pu_min", "lowest voltage", 3, " pu"],
  ["voltage_pu_max", "highest", 3, " pu"],
  ["frequency_hz_max", "frequency", 3, " Hz"],
];
const byId = (id) => document.getElementById(id);
let shown = null;
let changedAt = 0;

// The token comes after the # of the address, which a browser sends to no server.
const offered = new URLSearchParams(location.hash.slice(1)).get("token");
if (offered) {
  sessionStorage.setItem("token", offered);
  history.replaceState(null, "", location.pathname);
}

function make(tag, content, className = "") {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...[content].flat());
  return element;
}

const row = (tag, cells, className) => make("tr", cells.map((cell) => make(tag, cell)), className);

function showVerdict() {
  const lost = performance.now() - changedAt > STALE_MS;
  const stale = lost || !shown?.fresh;
  const count = shown?.violations;
  const alarms = shown?.troubles.filter((item) => item.kind === "alarm").length;
  let [text, tone] = ["within limits", "secure"];
  if (stale) [text, tone] = [lost && shown ? "STALE: no answer from the console" : "STALE: no valid estimate", ""];
  else if (shown.dark && !count) [text, tone] = [`${shown.dark} dark bus${shown.dark > 1 ? "es" : ""}`, "violations"];
  else if (count === null) [text, tone] = ["no detector", ""];
  else if (count) [text, tone] = [`${count} violation${count > 1 ? "s" : ""}`, "violations"];
  else if (alarms) [text, tone] = [`${alarms} alarm${alarms > 1 ? "s" : ""}`, ""];
  else if (shown.unobservable) [text, tone] = ["within limits where observed", ""];
  document.body.classList.toggle("stale", stale);
  Object.assign(byId("verdict"), { textContent: text, className: `badge ${tone}` });
}

function showPlots(sources) {
  const plots = Bokeh.documents[0];
  if (!plots?.is_idle) return;
  for (const [name, columns] of Object.entries(sources)) {
    const source = plots.get_model_by_name(name);
    const data = { ...source.data };
    if (name === "trends") {
      for (const key in data) data[key] = (columns.time_s ?? []).map(() => NaN);
    }
    for (const key in columns) data[key] = columns[key].map((value) => value ?? NaN);
    source.data = data;
  }
  for (const panel of document.querySelectorAll("[data-quantity]")) {
    const prefix = `${panel.dataset.quantity}_`;
    panel.hidden = !Object.keys(sources.trends).some((key) => key.startsWith(prefix));
  }
}

function showControllers(nodes) {
  const names = [...new Set(nodes.filter((node) => node.details.group).map((node) => node.name))];
  const select = byId("swap").elements.node;
  if (names.join() !== [...select.options].map((option) => option.value).join()) {
    select.replaceChildren(...names.map((name) => new Option(name, name)));
  }
}

function show(snapshot) {
  const readings = READINGS.filter(([key]) => snapshot.readings[key] != null).map(
    ([key, label, digits, unit]) =>
      make("span", [`${label} `, make("b", snapshot.readings[key].toFixed(digits) + unit)]),
  );
  if (snapshot.unobservable) readings.push(make("span", ["unobservable buses ", make("b", `${snapshot.unobservable}`)]));
  byId("readings").replaceChildren(make("span", make("b", snapshot.time ?? "")), ...readings);
  const troubles = snapshot.troubles.map((item) => make("li", item.text, item.kind));
  byId("troubles").replaceChildren(...(troubles.length ? troubles : [make("li", "none")]));
  byId("story").replaceChildren(...snapshot.story.map((line) => row("td", line, line[1])));
  byId("advice").replaceChildren(
    ...snapshot.advice.flatMap((table) => [
      make("h2", table.title),
      make("table", [row("th", table.headings), ...table.rows.map((cells) => row("td", cells))]),
    ]),
  );
  showControllers(snapshot.nodes);
  drawGraph(byId("graph"), snapshot.nodes);
  showPlots(snapshot.sources);
}

async function poll() {
  const snapshot = await fetch("/snapshot", { signal: AbortSignal.timeout(2 * STALE_MS) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null); // it shows as stale
  setTimeout(poll, POLL_MS);
  if (snapshot && snapshot.serial !== shown?.serial) {
    [shown, changedAt] = [snapshot, performance.now()];
    showVerdict();
    show(snapshot);
  }
}

async function act(path, fields) {
  const result = Object.assign(byId("result"), { textContent: "Working…", className: "" });
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token")}` };
  try {
    const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(fields) });
    Object.assign(result, { textContent: await response.text(), className: response.ok ? "" : "violation" });
  } catch {
    Object.assign(result, { textContent: "The console does not answer.", className: "violation" });
  }
}

function confirmThenAct(id, question) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    const fields = Object.fromEntries(new FormData(event.target));
    byId("question").textContent = question(fields);
    byId("yes").onclick = () => {
      byId("confirm").close();
      act(`/${id}`, fields);
    };
    byId("confirm").showModal();
  });
}

byId("no").onclick = () => byId("confirm").close();
confirmThenAct("trip", (fields) => `Trip ${fields.element} in the simulated plant?`);
confirmThenAct("swap", (fields) => `Replace ${fields.node} with ${fields.to || "a new one of its type"}?`);
setInterval(showVerdict, POLL_MS / 2);
poll();
