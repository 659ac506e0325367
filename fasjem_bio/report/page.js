"use strict";
// Names only ever reach the page through textContent, so they stay text.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const [SOURCE, TARGET, GROUP, WEIGHT] = ["source", "target", "group", "weight"].map((name) => data.columns.indexOf(name));
const ROWS_PER_PAGE = 25;
const MOST_PARTNERS = 24;

function add(parent, tag, text = "", attributes = {}) {
  const child = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  child.textContent = text;
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  return child;
}

function geneView(gene, viewNumber) {
  const inGroup = (row) => viewNumber === 0 || row[GROUP] === data.views[viewNumber].name;
  const strongest = new Map();
  for (const row of data.rows) {
    const partner = row[SOURCE] === gene ? row[TARGET] : row[TARGET] === gene ? row[SOURCE] : null;
    if (partner !== null && inGroup(row) && !strongest.has(partner)) strongest.set(partner, row[WEIGHT]);
  }
  const edges = [...strongest].slice(0, MOST_PARTNERS).map(([partner, weight]) => [gene, partner, weight]);
  // Two columns of partners cannot overlap, however long their names.
  const rows = Math.ceil(edges.length / 2);
  const height = Math.max(60, 22 * rows + 20);
  const centres = edges.map(([, partner], at) => [partner, [at % 2 ? 360 : 80, height / 2 + 22 * ((at >> 1) - (rows - 1) / 2)]]);
  const name = `${gene} in ${viewNumber === 0 ? "any group" : data.views[viewNumber].name}`;
  return { name, total: strongest.size, edges, centres: [[gene, [220, height / 2]], ...centres], width: 440, height };
}

function drawNetwork() {
  const typed = byId("gene").value.trim();
  const gene = data.genes.includes(typed) ? typed : data.genes.find((each) => each.toLowerCase() === typed.toLowerCase());
  const viewNumber = byId("group").selectedIndex;
  const view = gene === undefined ? data.views[viewNumber] : geneView(gene, viewNumber);
  const shown = view.total > view.edges.length ? `the ${view.edges.length} strongest of ` : "";
  const unknown = typed && gene === undefined ? ` No gene of the model is called ${typed}.` : "";
  byId("caption").textContent = `${view.name}: ${shown}${view.total} edges.${unknown}`;

  const svg = byId("network");
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${view.width} ${view.height}`);
  svg.setAttribute("width", 1.5 * view.width);
  const centres = new Map(view.centres);
  const largest = Math.max(...view.edges.map((edge) => Math.abs(edge[2])), 1e-12);
  for (const [source, target, weight] of view.edges) {
    const [[x1, y1], [x2, y2]] = [centres.get(source), centres.get(target)];
    const style = { class: weight > 0 ? "positive" : "negative", "stroke-width": 0.7 + (3 * Math.abs(weight)) / largest };
    add(add(svg, "line", "", { x1, y1, x2, y2, ...style }), "title", `${source} – ${target}: ${weight.toFixed(3)}`);
  }
  for (const [name, [x, y]] of centres) {
    const node = add(svg, "g", "", { transform: `translate(${x} ${y})` });
    const box = add(node, "rect", "", { y: -6.5, height: 13, rx: 3 });
    const width = add(node, "text", name.length > 24 ? `${name.slice(0, 23)}…` : name).getComputedTextLength() + 6;
    box.setAttribute("x", -width / 2);
    box.setAttribute("width", width);
    node.addEventListener("click", () => {
      byId("gene").value = name === gene ? "" : name;
      drawNetwork();
    });
  }
}

const table = { rows: data.rows, matching: data.rows, page: 0 };

function format(value) {
  if (typeof value !== "number") return value ?? "";
  return value !== 0 && Math.abs(value) < 0.001 ? value.toExponential(1) : value.toFixed(3);
}

function drawTable() {
  const start = table.page * ROWS_PER_PAGE;
  const rows = table.matching.slice(start, start + ROWS_PER_PAGE);
  const body = byId("edges").tBodies[0];
  body.replaceChildren();
  for (const row of rows) {
    const line = add(body, "tr");
    for (const value of row) add(line, "td", format(value));
  }
  byId("count").textContent = rows.length ? `${start + 1}–${start + rows.length} of ${table.matching.length}` : "No edges";
  byId("previous").disabled = table.page === 0;
  byId("next").disabled = start + rows.length >= table.matching.length;
}

function search() {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const has = (row, word) => row.some((value) => typeof value === "string" && value.toLowerCase().includes(word));
  table.matching = table.rows.filter((row) => words.every((word) => has(row, word)));
  table.page = 0;
  drawTable();
}

function sortBy(column, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  table.rows = [...data.rows].sort((left, right) => {
    const [a, b] = [left[column], right[column]];
    if (a === null || b === null) return (a === null) - (b === null);
    return sign * (typeof a === "number" ? a - b : a.localeCompare(b));
  });
  search();
}

data.columns.forEach((name, column) => {
  const heading = add(byId("edges").tHead.rows[0], "th");
  add(heading, "button", name);
  heading.addEventListener("click", () => sortBy(column, heading));
});
for (const view of data.views) add(byId("group"), "option", view.name);
for (const gene of new Set(data.rows.flatMap((row) => [row[SOURCE], row[TARGET]]))) add(byId("genes"), "option", "", { value: gene });
for (const [id, step] of [["previous", -1], ["next", 1]]) {
  byId(id).addEventListener("click", () => {
    table.page += step;
    drawTable();
  });
}
byId("group").addEventListener("change", drawNetwork);
byId("gene").addEventListener("input", drawNetwork);
byId("search").addEventListener("input", search);
drawNetwork();
drawTable();
