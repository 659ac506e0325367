// Draw the current view of the network, on the canvas or as a figure.
const SIGN_COLORS = ["#0072b2", "#d55e00"];
const [NO_MODULE, FONT_SIZE] = ["#b0b0b0", 12];
const FONT = `${FONT_SIZE}px sans-serif`;
const KINDS_OF_LINES = {
  sound: { dashes: [] },
  lent: { dashes: [9, 3, 2, 3], text: "lent by other groups" },
  caveat: { dashes: [1.5, 3], text: "may be technical" },
  lentWithCaveat: { dashes: [9, 3, 2, 3, 2, 3, 2, 3], text: "lent, and may be technical" },
  failed: { dashes: [6, 4], text: `did not pass q ≤ ${data.fdr}` },
};
const SVG = "http://www.w3.org/2000/svg";
const PALE = 0.35;
// Labels keep clear of each other on a grid of this many pixels.
const LABEL_GRID = 7;
// Beyond this many lines, a moving view shifts its last picture, and is painted again when it rests.
const MANY_LINES = 500;
const canvas = byId("network");
const nodes = new Map(rowsOf(data.nodes).map((node) => [node.gene, node]));
const [pairs, edges] = [data.tables.consensus, data.tables.edges].map(rowsOf);
const largest = edges.reduce((most, edge) => Math.max(most, Math.abs(edge.weight)), 1e-9);
const view = { x: 0, y: 0, scale: 1, title: "", edges: [], nodes: [], frame: 0, rest: 0 };
const last = { picture: document.createElement("canvas"), edges: undefined, x: 0, y: 0, scale: 1 };

const onScreen = (node) => [canvas.clientWidth / 2 + (node.x - view.x) * view.scale, canvas.clientHeight / 2 + (node.y - view.y) * view.scale];
const touches = (edge, gene) => edge.source === gene || edge.target === gene;
const hasFailed = (edge) => data.fdr !== null && !(edge.qvalue !== null && edge.qvalue <= data.fdr);
const isIndirect = (edge) => edge.direct === "False";
const isLent = (edge) => edge.own === "False" && !hasFailed(edge);
const kindOf = (edge) => (hasFailed(edge) ? "failed" : isLent(edge) ? (edge.caveat ? "lentWithCaveat" : "lent") : edge.caveat ? "caveat" : "sound");
const stroke = (color, kind) => ({ stroke: color, "stroke-dasharray": KINDS_OF_LINES[kind].dashes.join(" ") || "none" });
const colorOf = (module) => data.modules[module]?.color ?? NO_MODULE;

function widthOf(text) {
  const context = Object.assign(canvas.getContext("2d"), { font: FONT });
  return context.measureText(text).width;
}

// Put a label above its gene, or else below or beside it, if there is room.
function placeLabel(node, x, y, radius, taken) {
  const text = node.gene.length > 24 ? `${node.gene.slice(0, 23)}…` : node.gene;
  const half = (node.width ??= widthOf(text)) / 2;
  const places = [[0, -radius - 2], [0, radius + FONT_SIZE - 1], [half + radius + 2, 4], [-half - radius - 2, 4]];
  // Among small dots, a label in another place could be taken for a neighbour's.
  for (const [across, down] of places.slice(0, radius < 4 ? 1 : 4)) {
    const [cells, row] = [[], Math.floor((y + down) / LABEL_GRID)];
    for (let at = Math.floor((x + across - half) / LABEL_GRID); at <= (x + across + half) / LABEL_GRID; at++) {
      cells.push(at * 4096 + row, at * 4096 + row - 1);
    }
    if (cells.some((cell) => taken.has(cell))) continue;
    for (const cell of cells) taken.add(cell);
    return [{ x: x + across, y: y + down, text }];
  }
  return [];
}

// The marks of the current view, at some multiple of its size. An edge belongs to it if one of its genes does.
function scene(times = 1) {
  const [width, height] = [canvas.clientWidth * times, canvas.clientHeight * times];
  const at = (node) => onScreen(node).map((each) => each * times);
  const inView = ([x, y]) => x >= 0 && x <= width && y >= 0 && y <= height;
  const opacity = Math.max(0.3, Math.min(0.85, 50 / Math.sqrt(view.edges.length)));
  const [lines, dots, labels, taken, radius] = [[], [], [], new Set(), Math.max(2, Math.min(6, (times * view.scale) / 3))];
  for (const edge of view.edges) {
    const ends = [edge.source, edge.target].map((gene) => at(nodes.get(gene)));
    if (!ends.some(inView)) continue;
    const [[[x1, y1], [x2, y2]], size] = [ends, 0.5 + (Math.min(4, view.scale / 4) * Math.abs(edge.weight)) / largest];
    lines.push({ edge, x1, y1, x2, y2, size, kind: kindOf(edge), color: SIGN_COLORS[+(edge.weight > 0)], opacity: opacity * (isIndirect(edge) ? PALE : 1) });
  }
  lines.reverse(); // The leading edges come first, and must lie on top.
  for (const node of view.nodes.filter((each) => inView(at(each)))) {
    const [x, y] = at(node);
    dots.push({ x, y, radius, module: node.module, color: colorOf(node.module) });
    labels.push(...placeLabel(node, x, y, radius, taken));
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
    context.setLineDash(KINDS_OF_LINES[line.kind].dashes);
    context.beginPath();
    context.moveTo(line.x1, line.y1);
    context.lineTo(line.x2, line.y2);
    context.stroke();
  }
  context.setLineDash([]);
  for (const dot of dots) {
    Object.assign(context, { fillStyle: dot.color, globalAlpha: 1 });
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

function legendOfLines(some) {
  const kinds = new Set(some.map(kindOf));
  return [
    some.some((edge) => edge.weight > 0) && { text: "positive partial correlation", color: SIGN_COLORS[1], kind: "sound" },
    some.some((edge) => edge.weight < 0) && { text: "negative partial correlation", color: SIGN_COLORS[0], kind: "sound" },
    some.some(isIndirect) && { text: "pale: not direct", color: "#c4c4c4", kind: "sound" },
    kinds.has("sound") && some.some(isLent) && { text: "the group's own", color: "#555", kind: "sound" },
    ...Object.entries(KINDS_OF_LINES).map(([kind, { text }]) => text && kinds.has(kind) && { text, color: "#555", kind }),
  ].filter(Boolean);
}

function showKindsOfLines(holder) {
  holder.replaceChildren();
  for (const { text, color, kind } of legendOfLines(view.edges)) {
    const entry = add(holder, "span");
    add(entry.appendChild(document.createElementNS(SVG, "svg")), "path", "", { d: "M0 5h40", ...stroke(color, kind), "stroke-width": 2 });
    entry.append(text);
  }
}

// A figure with a title and a legend. It grows until every gene has its label, if there is a size at which they do.
function asSvg() {
  const labelled = ({ dots, labels }) => labels.length === dots.length;
  const { width, height, lines, dots, labels } = scene([1, 1.5, 2, 3].find((times) => labelled(scene(times))) ?? 2);
  const modules = [...new Set(dots.map((dot) => dot.module))].sort((a, b) => (a < 0) - (b < 0) || a - b);
  const legend = [...legendOfLines(lines.map((line) => line.edge)), ...modules.map((at) => ({ text: data.modules[at]?.name ?? "in no module's core", color: colorOf(at) }))];
  const detail = `a detail with ${number(dots.length)} of ${many(view.nodes.length, "gene")} and ${number(lines.length)} of `;
  const [title, margin, step] = [`${view.title}: ${dots.length < view.nodes.length ? detail : ""}${many(view.edges.length, "edge")}`, 50, FONT_SIZE + 6];
  const column = Math.max(0, ...legend.map(({ text }) => widthOf(text))) + 60;
  const perRow = Math.max(1, Math.floor(width / column));
  const size = { width: Math.max(width, column, 1.4 * widthOf(title)) + 2 * margin, height: height + 2 * margin + step * Math.ceil(legend.length / perRow) };
  const svg = document.createElementNS(SVG, "svg");
  for (const [name, value] of Object.entries({ ...size, viewBox: `0 0 ${size.width} ${size.height}`, "font-family": "Arial, Helvetica, sans-serif", "font-size": FONT_SIZE })) svg.setAttribute(name, value);
  const write = (parent, text, place) => add(parent, "text", text.replace(/[\0-\x1f]/g, " "), place);

  add(svg, "rect", "", { ...size, fill: "#fff" });
  write(svg, title, { id: "title", x: margin, y: 30, "font-size": 16, "font-weight": "bold" });
  const graph = add(svg, "g", "", { id: "graph", transform: `translate(${margin} ${margin})`, "text-anchor": "middle" });
  const frame = add(graph, "svg", "", { width, height }); // It cuts off the lines that leave the view.
  for (const { edge, size, kind, color, ...rest } of lines) add(frame, "line", "", { ...rest, ...stroke(color, kind), "stroke-width": size });
  for (const { x, y, radius, color } of dots) add(graph, "circle", "", { cx: x, cy: y, r: radius, fill: color });
  for (const { text, x, y } of labels) write(graph, text, { x, y });
  const key = add(svg, "g", "", { id: "legend" });
  legend.forEach(({ text, color, kind }, at) => {
    const [x, y] = [margin + (at % perRow) * column, height + margin + 25 + step * Math.floor(at / perRow)];
    if (kind) add(key, "path", "", { d: `M${x} ${y}h36`, ...stroke(color, kind), "stroke-width": 2 });
    else add(key, "circle", "", { cx: x + 18, cy: y, r: 5, fill: color });
    write(key, text, { x: x + 42, y: y + 4 });
  });
  return new XMLSerializer().serializeToString(svg);
}
