const SIGN_COLORS = ["#0072b2", "#d55e00"];
const FONT = "11px sans-serif";
const LABEL_GRID = [12, 13];
// Beyond this many lines, a moving view shifts its last picture, and is painted again when it rests.
const MANY_LINES = 500;
const canvas = byId("network");
const nodes = new Map(rowsOf(data.nodes).map((node) => [node.gene, node]));
const [pairs, edges] = [data.tables.consensus, data.tables.edges].map(rowsOf);
const largest = edges.reduce((most, edge) => Math.max(most, Math.abs(edge.weight)), 1e-9);
const view = { x: 0, y: 0, scale: 1, edges: [], nodes: [], chosen: undefined, near: new Set(), frame: 0, rest: 0 };
const last = { picture: document.createElement("canvas"), edges: undefined, x: 0, y: 0, scale: 1 };

const onScreen = (node) => [canvas.clientWidth / 2 + (node.x - view.x) * view.scale, canvas.clientHeight / 2 + (node.y - view.y) * view.scale];
const touches = (edge, gene) => edge.source === gene || edge.target === gene;
const otherEnd = (edge, gene) => (edge.source === gene ? edge.target : edge.source);

// The marks of the current view, for the canvas and for the SVG alike.
function scene() {
  const [width, height, context] = [canvas.clientWidth, canvas.clientHeight, canvas.getContext("2d")];
  const opacity = Math.max(0.3, Math.min(0.85, 25 / Math.sqrt(view.edges.length)));
  const lines = [];
  for (const edge of view.edges) {
    const [[x1, y1], [x2, y2]] = [edge.source, edge.target].map((gene) => onScreen(nodes.get(gene)));
    if (Math.max(x1, x2) < 0 || Math.min(x1, x2) > width || Math.max(y1, y2) < 0 || Math.min(y1, y2) > height) continue;
    const lit = touches(edge, view.chosen);
    const size = 0.5 + (Math.min(4, view.scale / 4) * Math.abs(edge.weight)) / largest;
    const dashed = data.fdr !== null && !(edge.qvalue !== null && edge.qvalue <= data.fdr);
    lines.push({ x1, y1, x2, y2, size, dashed, color: SIGN_COLORS[+(edge.weight > 0)], opacity: lit ? 1 : view.near.size ? 0.1 : opacity });
  }
  const [dots, labels, taken, radius] = [[], [], new Set(), Math.max(2, Math.min(6, view.scale / 3))];
  context.font = FONT;
  for (const node of view.nodes) {
    const [x, y] = onScreen(node);
    if (x < 0 || x > width || y < 0 || y > height) continue;
    const faded = view.near.size > 0 && !view.near.has(node.gene);
    dots.push({ x, y, radius, color: node.color, opacity: faded ? 0.25 : 1 });
    const text = node.gene.length > 24 ? `${node.gene.slice(0, 23)}…` : node.gene;
    node.width ??= context.measureText(text).width;
    const cells = [];
    for (let at = Math.floor((x - node.width / 2) / LABEL_GRID[0]); at <= (x + node.width / 2) / LABEL_GRID[0]; at++) {
      for (const row of [0, 1]) cells.push(at * 4096 + Math.floor(y / LABEL_GRID[1]) + row);
    }
    if (faded || cells.some((cell) => taken.has(cell))) continue;
    for (const cell of cells) taken.add(cell);
    labels.push({ x, y: y - radius - 2, text });
  }
  return { width, height, lines, dots, labels };
}

function paint() {
  const { width, height, lines, dots, labels } = scene();
  const [context, ratio] = [last.picture.getContext("2d"), window.devicePixelRatio];
  for (const each of [canvas, last.picture]) Object.assign(each, { width: width * ratio, height: height * ratio });
  Object.assign(last, { edges: view.edges, x: view.x, y: view.y, scale: view.scale });
  context.scale(ratio, ratio);
  for (const line of lines) {
    Object.assign(context, { strokeStyle: line.color, lineWidth: line.size, globalAlpha: line.opacity });
    context.setLineDash(line.dashed ? [4, 3] : []);
    context.beginPath();
    context.moveTo(line.x1, line.y1);
    context.lineTo(line.x2, line.y2);
    context.stroke();
  }
  context.setLineDash([]);
  for (const dot of dots) {
    Object.assign(context, { fillStyle: dot.color, globalAlpha: dot.opacity });
    context.beginPath();
    context.arc(dot.x, dot.y, dot.radius, 0, 2 * Math.PI);
    context.fill();
  }
  Object.assign(context, { font: FONT, textAlign: "center", fillStyle: "#000", strokeStyle: "#fff", lineWidth: 3, lineJoin: "round", globalAlpha: 1 });
  for (const { text, x, y } of labels) {
    context.strokeText(text, x, y);
    context.fillText(text, x, y);
  }
  shift();
}

function shift() {
  const [context, { width, height }, factor] = [canvas.getContext("2d"), canvas, view.scale / last.scale];
  const [x, y] = onScreen(last).map((each) => each * window.devicePixelRatio);
  context.clearRect(0, 0, width, height);
  if (width && height) context.drawImage(last.picture, x - (factor * width) / 2, y - (factor * height) / 2, factor * width, factor * height);
}

function redraw() {
  const quick = last.edges === view.edges && view.edges.length > MANY_LINES;
  cancelAnimationFrame(view.frame);
  clearTimeout(view.rest);
  view.frame = requestAnimationFrame(quick ? shift : paint);
  if (quick) view.rest = setTimeout(paint, 150);
}

function asSvg() {
  const { width, height, lines, dots, labels } = scene();
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  for (const { size, dashed, color, ...rest } of lines) add(svg, "line", "", { ...rest, stroke: color, "stroke-width": size, "stroke-dasharray": dashed ? "4 3" : "none" });
  for (const { x, y, radius, color, opacity } of dots) add(svg, "circle", "", { cx: x, cy: y, r: radius, fill: color, opacity });
  const texts = add(svg, "g", "", { "font-family": "sans-serif", "font-size": 11, "text-anchor": "middle", stroke: "#fff", "stroke-width": 3, "paint-order": "stroke" });
  for (const { text, x, y } of labels) add(texts, "text", text.replace(/[\0-\x1f]/g, " "), { x, y });
  return new XMLSerializer().serializeToString(svg);
}

function fit(some) {
  if (!some.length) return redraw();
  const [xs, ys] = ["x", "y"].map((axis) => some.map((node) => node[axis]).sort((a, b) => a - b));
  const room = [(canvas.clientWidth - 70) / (xs.at(-1) - xs[0] + 1), (canvas.clientHeight - 50) / (ys.at(-1) - ys[0] + 1)];
  Object.assign(view, { x: (xs[0] + xs.at(-1)) / 2, y: (ys[0] + ys.at(-1)) / 2, scale: Math.min(40, ...room) });
  redraw();
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const scale = Math.max(0.2, Math.min(150, view.scale * factor));
  view.x += (x - canvas.clientWidth / 2) * (1 / view.scale - 1 / scale);
  view.y += (y - canvas.clientHeight / 2) * (1 / view.scale - 1 / scale);
  view.scale = scale;
  redraw();
}

function listPartners(typed) {
  const panel = byId("partners");
  panel.replaceChildren();
  if (view.chosen === undefined) return add(panel, "p", typed ? `No gene of the model is called ${typed}.` : "Click a gene to see its partners in each group.", { class: "note" });
  add(panel, "h3", view.chosen);
  if (nodes.get(view.chosen)?.module_name) add(panel, "p", `In the module ${nodes.get(view.chosen).module_name}`, { class: "note" });
  const own = edges.filter((edge) => touches(edge, view.chosen));
  for (const group of data.groups) {
    const [line, found] = [add(panel, "p"), own.filter((edge) => edge.group === group)];
    add(line, "b", `${group}: `);
    found.forEach((edge, at) => {
      const partner = otherEnd(edge, view.chosen);
      add(line, "button", partner, { class: edge.weight > 0 ? "positive" : "negative" }).addEventListener("click", () => choose(partner));
      const notes = [edge.weight.toFixed(2), edge.shared_reads === "True" && "shared reads", edge.qvalue > data.fdr && "did not pass"];
      line.append(` (${notes.filter(Boolean).join(", ")})${at + 1 < found.length ? ", " : ""}`);
    });
    if (!found.length) line.append("none");
  }
}

function update() {
  const [group, limit, pattern, typed] = [byId("group").selectedIndex, byId("qvalue").valueAsNumber, byId("pattern").value, byId("gene").value];
  const rows = group ? edges.filter((edge) => edge.group === data.groups[group - 1]) : pairs;
  const passing = rows.filter((edge) => (Number.isNaN(limit) || (edge.qvalue !== null && edge.qvalue <= limit)) && (!pattern || edge.pattern === pattern));
  view.edges = passing.filter((edge) => byId("shared").checked || edge.shared_reads !== "True");
  view.chosen = data.genes.includes(typed) ? typed : data.genes.find((gene) => gene.toLowerCase() === typed.trim().toLowerCase());
  view.near = new Set(view.edges.filter((edge) => touches(edge, view.chosen)).flatMap((edge) => [edge.source, edge.target]));
  const degrees = new Map();
  for (const edge of view.edges) for (const gene of [edge.source, edge.target]) degrees.set(gene, (degrees.get(gene) ?? 0) + (gene === view.chosen ? 1e6 : 1));
  view.nodes = [...degrees].sort((a, b) => b[1] - a[1]).map(([gene]) => nodes.get(gene));
  const hidden = passing.length - view.edges.length;
  byId("shown").textContent = `${view.edges.length} edges among ${view.nodes.length} genes${hidden ? `, without ${hidden} that share reads` : ""}.`;
  listPartners(typed.trim());
  redraw();
}

function choose(gene, { move = true } = {}) {
  byId("gene").value = gene;
  update();
  if (move && view.near.size) fit([...view.near].map((name) => nodes.get(name)));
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
  choose(view.nodes[nearest]?.gene ?? "", { move: false });
});
canvas.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return; // Plain scrolling stays with the page.
  event.preventDefault();
  zoom(Math.exp(-Math.max(-50, Math.min(50, event.deltaY)) / 150), event.offsetX, event.offsetY);
}, { passive: false });

for (const group of data.groups) add(byId("group"), "option", group);
for (const pattern of new Set(pairs.map((pair) => pair.pattern).filter(Boolean))) add(byId("pattern"), "option", pattern);
for (const gene of nodes.keys()) add(byId("genes"), "option", "", { value: gene });
for (const id of ["qvalue", "pattern"]) byId(id).disabled = data.fdr === null;
for (const id of ["group", "qvalue", "pattern", "shared"]) byId(id).addEventListener("input", update);
byId("gene").addEventListener("input", () => choose(byId("gene").value));
byId("closer").addEventListener("click", () => zoom(1.5));
byId("further").addEventListener("click", () => zoom(1 / 1.5));
byId("whole").addEventListener("click", () => fit(view.nodes));
byId("save").addEventListener("click", () => save("network.svg", asSvg(), "image/svg+xml"));
window.addEventListener("resize", redraw);
update();
fit(view.nodes);
