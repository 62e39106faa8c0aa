// Draws the nodes in columns, in the order in which a measurement passes through them.
"use strict";

const BOX = { width: 124, height: 66, gapX: 26, gapY: 14 };
// Housekeeping and feedback would join everything to everything.
const UNDRAWN = /alarms|bids|acks|authority|handovers|actuation|disturbances|ratings/;

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function edgesOf(nodes) {
  return nodes.flatMap((from) =>
    nodes.flatMap((to) => {
      const topics = Object.keys(from.rates_per_s).filter(
        (topic) => topic in to.inputs && !UNDRAWN.test(topic),
      );
      return from !== to && topics.length ? [{ from, to, topics }] : [];
    }),
  );
}

function placesOf(nodes, edges) {
  const depth = new Map(nodes.map((node) => [node, 0]));
  const deepen = (node, path) => {
    for (const { from, to } of edges) {
      if (from === node && !path.includes(to) && depth.get(to) < path.length) {
        depth.set(to, path.length);
        deepen(to, [...path, to]);
      }
    }
  };
  for (const node of nodes) if (!edges.some(({ to }) => to === node)) deepen(node, [node]);
  const filled = [];
  return new Map(
    nodes.map((node) => {
      const column = depth.get(node);
      filled[column] = (filled[column] ?? 0) + 1;
      return [node, [column * (BOX.width + BOX.gapX), (filled[column] - 1) * (BOX.height + BOX.gapY)]];
    }),
  );
}

function boxOf(node, [x, y]) {
  const rate = Math.max(0, ...Object.values(node.rates_per_s));
  const latency = node.latency_ms == null ? "" : ` · ${node.latency_ms.toFixed(1)} ms`;
  const role = node.role === "active" ? `holds ${node.details.group}` : (node.role ?? node.host ?? "");
  const lines = [node.name, node.type, node.health === "ok" ? `${rate.toFixed(0)}/s${latency}` : node.health, role];
  const box = shape("g", { transform: `translate(${x} ${y})`, class: `${node.health} ${node.role ?? ""}` });
  box.append(
    shape("title", {}, `${node.name} (${node.type}), process ${node.pid}, ${node.restarts} restarts`),
    shape("rect", { width: BOX.width, height: BOX.height, rx: 5 }),
    ...lines.map((line, index) => shape("text", { x: 7, y: 16 + 14 * index }, line.slice(0, 20))),
  );
  return box;
}

function drawGraph(svg, allNodes) {
  const nodes = allNodes.filter((node) => node.type !== "console");
  const edges = edgesOf(nodes);
  const places = placesOf(nodes, edges);
  const curves = edges.map(({ from, to, topics }) => {
    const [x0, y0] = [places.get(from)[0] + BOX.width, places.get(from)[1] + BOX.height / 2];
    const [x1, y1] = [places.get(to)[0], places.get(to)[1] + BOX.height / 2];
    const curve = shape("path", { d: `M${x0} ${y0} C${x0 + 20} ${y0} ${x1 - 20} ${y1} ${x1} ${y1}` });
    curve.append(shape("title", {}, topics.join(", ")));
    return curve;
  });
  const extent = (axis) => Math.max(0, ...[...places.values()].map((place) => place[axis]));
  svg.setAttribute("viewBox", `-2 -2 ${Math.max(extent(0) + BOX.width, 870) + 4} ${extent(1) + BOX.height + 4}`);
  svg.replaceChildren(...curves, ...nodes.map((node) => boxOf(node, places.get(node))));
}
