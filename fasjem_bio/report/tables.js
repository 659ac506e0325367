const ROWS_PER_PAGE = 15;
// A cell wraps beyond the first length, and opens on a click beyond the second.
const [LONG_TEXT, FOLDED_TEXT] = [40, 80];
const COMPARISONS = new Map([
  ["<", (a, b) => a < b],
  [">", (a, b) => a > b],
  ["<=", (a, b) => a <= b],
  [">=", (a, b) => a >= b],
  ["=", (a, b) => a === b],
]);

function csvField(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value; // A spreadsheet would run it as a formula.
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// A term is a comparison such as qvalue<0.01, or text to find in any column.
function rowTest(columns, term) {
  const [, name, sign, limit] = term.match(/^(.+?)(<=|>=|<|>|=)(.+)$/) ?? [];
  const column = columns.find((each) => each.name.toLowerCase() === name);
  if (column?.words) return (row) => valueAt(column, row).toLowerCase() === limit;
  if (column) return (row) => column.values[row] !== null && COMPARISONS.get(sign)(column.values[row], Number(limit));
  const texts = columns.filter((each) => each.words).map((each) => [each.values, each.words.map((word) => word.toLowerCase().includes(term))]);
  return (row) => texts.some(([values, has]) => has[values[row]]);
}

function sortKeys(column) {
  if (!column.words) return column.values;
  const { compare } = new Intl.Collator(undefined, { numeric: true });
  const ranks = new Map([...column.words].sort(compare).map((word, rank) => [word, rank]));
  return column.values.map((at) => ranks.get(column.words[at]));
}

function addCell(line, text) {
  if (text.length <= LONG_TEXT) return add(line, "td", text);
  const cell = add(line, "td", text.length > FOLDED_TEXT ? "" : text, { class: "long" });
  if (text.length <= FOLDED_TEXT) return cell;
  const [details, end] = [add(cell, "details"), text.lastIndexOf(" ", LONG_TEXT) + 1 || LONG_TEXT];
  add(details, "summary", text.slice(0, end));
  details.append(text.slice(end));
}

function buildTable(name, columns) {
  const holder = byId(name);
  const controls = add(holder, "p", "", { class: "controls" });
  const numeric = columns.find((each) => each.name === "qvalue");
  const filter = add(controls, "input", "", { type: "search", "aria-label": `Filter ${name}`, placeholder: numeric ? "Filter: text, or qvalue<0.01" : "Filter" });
  const [previous, next, download] = ["Previous", "Next", "Download CSV"].map((label) => add(controls, "button", label));
  const count = add(controls, "span", "", { role: "status" });
  const table = add(add(holder, "div", "", { class: "scroll", tabindex: 0 }), "table");
  const [headings, body] = [add(add(table, "thead"), "tr"), add(table, "tbody")];
  let order = rowNumbers(columns);
  let matching = order;

  function show(start) {
    const rows = matching.slice(start, start + ROWS_PER_PAGE);
    body.replaceChildren();
    for (const row of rows) {
      const line = add(body, "tr");
      for (const column of columns) addCell(line, format(valueAt(column, row)));
    }
    count.textContent = rows.length ? `${start + 1}–${start + rows.length} of ${matching.length}` : "No rows";
    Object.assign(previous, { disabled: start === 0, onclick: () => show(start - ROWS_PER_PAGE) });
    Object.assign(next, { disabled: start + rows.length >= matching.length, onclick: () => show(start + ROWS_PER_PAGE) });
  }

  function search() {
    const tests = filter.value.toLowerCase().split(/\s+/).filter(Boolean).map((term) => rowTest(columns, term));
    matching = order.filter((row) => tests.every((passes) => passes(row)));
    show(0);
  }

  for (const column of columns) {
    const heading = add(headings, "th");
    const button = add(heading, "button");
    for (const part of column.name.split(/(?<=_)/)) button.append(part, document.createElement("wbr"));
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings.children) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const keys = sortKeys(column);
      order = rowNumbers(columns).sort((a, b) => (keys[a] === null) - (keys[b] === null) || sign * (keys[a] - keys[b]));
      search();
    });
  }
  filter.addEventListener("input", search);
  download.addEventListener("click", () => {
    const lines = [columns.map((each) => each.name), ...matching.map((row) => columns.map((each) => valueAt(each, row)))];
    save(`${name}.csv`, `\ufeff${lines.map((fields) => fields.map(csvField).join(",")).join("\n")}\n`, "text/csv");
  });
  show(0);
}

for (const [name, columns] of Object.entries(data.tables)) buildTable(name, columns);
