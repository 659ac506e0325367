// Steer the network: choose its edges by the controls, and move the view.
const FILTERS = ["group", "module", "qvalue", "pattern", "sound", "direct"];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const chosenModule = () => data.modules[valueOf("module")];
const genesOf = (module) => [...module.core, ...module.joined];
const pairKey = (edge) => JSON.stringify([edge.source, edge.target]);
let shownRows = { name: "consensus", rows: [] };

function fit(some) {
  if (!some.length) return redraw();
  const [xs, ys] = ["x", "y"].map((axis) => some.map((node) => node[axis]).sort((a, b) => a - b));
  const room = [(canvas.clientWidth - 70) / (xs.at(-1) - xs[0] + 1), (canvas.clientHeight - 50) / (ys.at(-1) - ys[0] + 1)];
  Object.assign(view, { x: (xs[0] + xs.at(-1)) / 2, y: (ys[0] + ys.at(-1)) / 2, scale: Math.min(60, ...room) });
  redraw();
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const scale = Math.max(0.2, Math.min(150, view.scale * factor));
  view.x += (x - canvas.clientWidth / 2) * (1 / view.scale - 1 / scale);
  view.y += (y - canvas.clientHeight / 2) * (1 / view.scale - 1 / scale);
  view.scale = scale;
  redraw();
}

function filterEdges() {
  const [group, module, limit] = [data.groups[valueOf("group")], chosenModule(), parseFloat(valueOf("qvalue"))];
  const [pattern, sound, members] = [valueOf("pattern"), byId("sound").checked, module && new Set(module.core)];
  const direct = byId("direct")?.checked;
  const passes = (edge) =>
    (Number.isNaN(limit) || (edge.qvalue !== null && edge.qvalue <= limit)) &&
    (!pattern || edge.pattern === pattern) &&
    !(sound && edge.caveat) &&
    !(direct && isIndirect(edge)) &&
    (!members || (members.has(edge.source) && members.has(edge.target)));
  const ofGroups = [...edges.keys()].filter((row) => (group === undefined || edges[row].group === group) && passes(edges[row]));
  const inGroup = group !== undefined && new Set(ofGroups.map((row) => pairKey(edges[row])));
  const ofPairs = [...pairs.keys()].filter((row) => (inGroup ? inGroup.has(pairKey(pairs[row])) : passes(pairs[row])));
  fillTable.edges(data.tables.edges, ofGroups);
  fillTable.consensus(data.tables.consensus, ofPairs);

  shownRows = inGroup ? { name: "edges", rows: ofGroups } : { name: "consensus", rows: ofPairs };
  view.edges = shownRows.rows.map((row) => (inGroup ? edges : pairs)[row]);
  const choices = [group ?? "All groups", module && `module ${module.name}`, pattern, direct && "direct links", !Number.isNaN(limit) && `q ≤ ${limit}`];
  view.title = `${choices.filter(Boolean).join(", ")}: ${many(view.edges.length, "edge")}`;
  for (const button of byId("legend").querySelectorAll("button")) button.setAttribute("aria-pressed", button.dataset.module === valueOf("module"));
}

function findGene(names, typed) {
  const written = spelling(typed);
  return names.includes(written) ? written : undefined;
}

function update(ids) {
  const filtered = ids.some((id) => FILTERS.includes(id));
  if (filtered) filterEdges();
  view.chosen = findGene(data.genes, valueOf("gene"));
  view.near = new Set(view.edges.filter((edge) => touches(edge, view.chosen)).flatMap((edge) => [edge.source, edge.target]));
  const degrees = new Map();
  for (const edge of view.edges) for (const gene of [edge.source, edge.target]) degrees.set(gene, (degrees.get(gene) ?? 0) + (gene === view.chosen ? 1e6 : 1));
  view.nodes = [...degrees].sort((a, b) => b[1] - a[1]).map(([gene]) => nodes.get(gene));
  byId("shown").textContent = `${view.edges.length} edges among ${view.nodes.length} genes.`;
  last.edges = undefined;
  if (ids.includes("network")) redraw(); // What was clicked stays under the pointer.
  else fit(view.near.size ? [...view.near].map((name) => nodes.get(name)) : view.nodes);
}

const pointers = new Map();
let travelled = 0;
canvas.addEventListener("pointerdown", (event) => {
  canvas.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
  travelled = pointers.size > 1 ? Infinity : 0;
});
canvas.addEventListener("pointermove", ({ pointerId, offsetX: x, offsetY: y }) => {
  if (!pointers.has(pointerId)) return;
  const [[lastX, lastY], other] = [pointers.get(pointerId), [...pointers].find(([id]) => id !== pointerId)?.[1]];
  pointers.set(pointerId, [x, y]);
  travelled += Math.hypot(x - lastX, y - lastY);
  if (other) return zoom(Math.hypot(x - other[0], y - other[1]) / (Math.hypot(lastX - other[0], lastY - other[1]) || 1), ...other);
  view.x -= (x - lastX) / view.scale;
  view.y -= (y - lastY) / view.scale;
  redraw();
});
for (const type of ["pointerup", "pointercancel"]) canvas.addEventListener(type, (event) => pointers.delete(event.pointerId));
canvas.addEventListener("click", ({ offsetX, offsetY }) => {
  if (travelled > 5) return;
  const distances = view.nodes.map(onScreen).map(([x, y]) => Math.hypot(x - offsetX, y - offsetY));
  const nearest = distances.reduce((best, distance, at) => (distance < (distances[best] ?? 16) ? at : best), -1);
  byId("gene").value = view.nodes[nearest]?.gene ?? "";
  changed(["gene", "network"]);
});
canvas.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return; // Plain scrolling stays with the page.
  event.preventDefault();
  zoom(Math.exp(-Math.max(-50, Math.min(50, event.deltaY)) / 150), event.offsetX, event.offsetY);
}, { passive: false });
canvas.addEventListener("keydown", (event) => {
  const [step, factor] = [ARROWS[event.key], { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key]];
  if ((!step && !factor) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  if (step) Object.assign(view, { x: view.x + (60 * step[0]) / view.scale, y: view.y + (60 * step[1]) / view.scale });
  zoom(factor ?? 1);
});

for (const gene of nodes.keys()) add(byId("genes"), "option", "", { value: gene });
byId("closer").addEventListener("click", () => zoom(1.5));
byId("further").addEventListener("click", () => zoom(1 / 1.5));
byId("whole").addEventListener("click", () => fit(view.nodes));
byId("save").addEventListener("click", () => save("network.svg", asSvg(), "image/svg+xml"));
byId("save-edges").addEventListener("click", () => saveCsv("network", data.tables[shownRows.name], shownRows.rows));
let fittedWidth = canvas.clientWidth;
window.addEventListener("resize", () => {
  // A phone's bars change the height as one scrolls, which must not undo a zoom.
  if (canvas.clientWidth === fittedWidth) return paint();
  [fittedWidth, last.edges] = [canvas.clientWidth, undefined];
  fit(view.nodes);
});
follow([...FILTERS, "gene"], update);
