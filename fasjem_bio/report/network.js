// Steer the network: choose its edges by the controls, and move the view.
const STEERING = ["group", "module", "gene", "qvalue", "pattern", "own", "sound", "direct"];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const chosenModule = () => data.modules[valueOf("module")];
const chosenGroups = () => (valueOf("group") ? [data.groups[valueOf("group")]] : data.groups);
const pairKey = (edge) => JSON.stringify([edge.source, edge.target]);
// The one choice that the drawing, the panel, the tables and the files all show: a gene, and the rows of both tables.
const chosen = { gene: undefined, consensus: [], edges: [], drawn: "consensus" };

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

function findGene(names, typed) {
  const written = spelling(typed);
  return names.includes(written) ? written : undefined;
}

function chooseEdges() {
  const [group, module, typed, limit] = [data.groups[valueOf("group")], chosenModule(), valueOf("gene").trim(), parseFloat(valueOf("qvalue"))];
  const [pattern, own, sound, direct] = ["pattern", "own", "sound", "direct"].map(valueOf);
  const [gene, core] = [findGene(data.genes, typed), new Set(module?.core)];
  const rules = [
    [typed && `partners of ${gene ?? typed}`, (edge) => touches(edge, gene)],
    [module && `within module ${module.name}`, (edge) => core.has(edge.source) && core.has(edge.target)],
    [pattern, (edge) => edge.pattern === pattern],
    [direct && "direct links", (edge) => !isIndirect(edge)],
    [own && "none lent", (edge) => !isLent(edge)],
    [sound && "without caveats", (edge) => !edge.caveat],
    [!Number.isNaN(limit) && `q ≤ ${limit}`, (edge) => edge.qvalue !== null && edge.qvalue <= limit],
  ].filter(([words]) => words);
  const passing = (rows) => [...rows.keys()].filter((row) => rules.every(([, passes]) => passes(rows[row])));
  const within = (rows, others) => {
    const keys = new Set(others.map(pairKey));
    return (row) => keys.has(pairKey(rows[row]));
  };
  // The controls choose the rows that are drawn, and the other table shows the same pairs.
  const drawn = group === undefined ? passing(pairs) : passing(edges).filter((row) => edges[row].group === group);
  view.edges = drawn.map((row) => (group === undefined ? pairs : edges)[row]);
  if (group === undefined) Object.assign(chosen, { gene, drawn: "consensus", consensus: drawn, edges: passing(edges).filter(within(edges, view.edges)) });
  else Object.assign(chosen, { gene, drawn: "edges", edges: drawn, consensus: [...pairs.keys()].filter(within(pairs, view.edges)) });
  view.title = [group ?? (data.groups.length > 1 ? "All groups" : "The network"), ...rules.map(([words]) => words)].join(", ");
}

function update() {
  chooseEdges();
  const degrees = new Map();
  for (const edge of view.edges) for (const gene of [edge.source, edge.target]) degrees.set(gene, (degrees.get(gene) ?? 0) + 1);
  view.nodes = [...degrees].sort((a, b) => b[1] - a[1]).map(([gene]) => nodes.get(gene));
  const problem = byId("qvalue")?.validity.valid === false ? " The q-value was not understood: give a number from 0 to 1." : "";
  byId("shown").textContent = `${view.title}: ${many(view.edges.length, "edge")} among ${many(view.nodes.length, "gene")}.${problem}`;
  showKindsOfLines(byId("lines"));
  for (const name of ["consensus", "edges"].filter(byId)) {
    fillTable[name](data.tables[name], chosen[name]);
    byId(name).querySelector("[data-choice]").textContent = `${view.title}.`;
  }
  for (const button of byId("legend").querySelectorAll("button")) button.setAttribute("aria-pressed", button.dataset.module === valueOf("module"));
  fit(view.nodes);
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
  const gene = view.nodes[nearest]?.gene ?? "";
  if (gene !== valueOf("gene")) set({ gene });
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
byId("save-edges").addEventListener("click", () => saveCsv("network", data.tables[chosen.drawn], chosen[chosen.drawn]));
let fittedWidth = canvas.clientWidth;
window.addEventListener("resize", () => {
  // A phone's bars change the height as one scrolls, which must not undo a zoom.
  if (canvas.clientWidth === fittedWidth) return paint();
  [fittedWidth, last.edges] = [canvas.clientWidth, undefined];
  fit(view.nodes);
});
follow(STEERING, update);
