"use strict";
// Names only ever reach the page through textContent, so they stay text.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function add(parent, tag, text = "", attributes = {}) {
  const child = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  child.textContent = text;
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  return child;
}

// A column holds numbers, or indices into its distinct words.
const valueAt = (column, row) => (column.words ? column.words[column.values[row]] : column.values[row]);
const rowNumbers = (columns) => Array.from(columns[0].values.keys());
const rowsOf = (columns) => rowNumbers(columns).map((row) => Object.fromEntries(columns.map((each) => [each.name, valueAt(each, row)])));

function format(value) {
  if (typeof value !== "number" || Number.isInteger(value)) return String(value ?? "");
  return Math.abs(value) < 0.001 ? value.toExponential(1) : value.toFixed(3);
}

const number = (count) => count.toLocaleString("en");
const many = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

// What to show anew when a control changes. The page holds no state apart from its controls.
const views = [];
const setting = (control) => (control?.type === "checkbox" ? "checked" : "value");
const valueOf = (id) => byId(id)?.[setting(byId(id))] ?? "";
const follow = (ids, show) => views.push({ ids, show });

function set(values) {
  for (const [id, value] of Object.entries(values)) byId(id)[setting(byId(id))] = value;
  changed(Object.keys(values));
}

function save(name, content, type) {
  const link = Object.assign(document.createElement("a"), { download: name, href: URL.createObjectURL(new Blob([content], { type })) });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

for (const button of document.querySelectorAll("[data-figure]")) {
  button.addEventListener("click", () => {
    const encoded = button.closest("figure").querySelector("img").src.split(",")[1];
    save(`${button.dataset.figure}.svg`, Uint8Array.from(atob(encoded), (char) => char.charCodeAt(0)), "image/svg+xml");
  });
}

// Give a gene as the data spell it, by the rule of genes/spellings.py. A name that fits several genes stays as typed.
const looseName = (name) =>
  name.trim().toUpperCase().replace(/^(ENS[A-Z]*[GP]\d+)(\.\d+)?(_PAR_Y)?$/, "$1").replace(/^X(?=\d)/, "").replace(/[^\p{L}\p{N}]/gu, ".");
let spellings;
function spelling(typed) {
  if (!spellings) {
    spellings = new Map();
    for (const gene of [...data.genes, ...data.absent.flatMap(([, genes]) => genes)]) {
      const key = looseName(gene);
      spellings.set(key, spellings.has(key) && spellings.get(key) !== gene ? undefined : gene);
    }
    for (const [key, gene] of data.otherNames) if (!spellings.has(key)) spellings.set(key, gene);
  }
  return spellings.get(looseName(typed)) ?? typed;
}
