const ROWS_PER_PAGE = 15;
// A cell wraps beyond the first length, and opens on a click beyond the second.
const [LONG_TEXT, FOLDED_TEXT] = [40, 80];

function csvField(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value; // A spreadsheet would run it as a formula.
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function saveCsv(name, columns, rows) {
  const lines = [columns.map((each) => each.name), ...rows.map((row) => columns.map((each) => valueAt(each, row)))];
  save(`${name}.csv`, `\ufeff${lines.map((fields) => fields.map(csvField).join(",")).join("\n")}\n`, "text/csv");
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
  return cell;
}

// Gives the function that replaces the table's columns, and says which of their rows it may show.
function buildTable(name, columns) {
  const holder = byId(name);
  const [headings, steps] = ["th", "[data-step]"].map((each) => [...holder.querySelectorAll(each)]);
  let [allowed, matching, start, problem] = [rowNumbers(columns), [], 0, ""];

  function show() {
    const [rows, body] = [matching.slice(start, start + ROWS_PER_PAGE), holder.querySelector("tbody")];
    body.replaceChildren();
    for (const row of rows) {
      const line = add(body, "tr");
      for (const column of columns) {
        const cell = addCell(line, format(valueAt(column, row)));
        if (column.name === "caveat" && cell.textContent) cell.classList.add("caveat");
      }
    }
    const count = rows.length ? `${number(start + 1)}–${number(start + rows.length)} of ${number(matching.length)}` : "No rows";
    const filtered = matching.length < allowed.length ? ` (the filter hides ${number(allowed.length - matching.length)})` : "";
    Object.assign(holder.querySelector("[role=status]"), { textContent: problem || count + filtered, className: problem && "caveat" });
    // A button that is really disabled would lose the focus.
    steps[0].setAttribute("aria-disabled", start === 0);
    steps[1].setAttribute("aria-disabled", start + rows.length >= matching.length);
  }

  function search() {
    const [tests, unclear] = rowTests(columns, valueOf(`${name}-filter`));
    const sorted = headings.findIndex((each) => each.hasAttribute("aria-sort"));
    [matching, start, problem] = [allowed.filter((row) => tests.every((passes) => passes(row))), 0, unclear];
    if (sorted >= 0) {
      const [keys, sign] = [sortKeys(columns[sorted]), headings[sorted].getAttribute("aria-sort") === "ascending" ? 1 : -1];
      matching.sort((a, b) => (keys[a] === null) - (keys[b] === null) || sign * (keys[a] - keys[b]));
    }
    show();
  }

  for (const heading of headings) {
    heading.addEventListener("click", () => {
      const order = heading.getAttribute("aria-sort") === "ascending" ? "descending" : "ascending";
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", order);
      search();
    });
  }
  for (const button of steps) {
    button.addEventListener("click", () => {
      if (button.getAttribute("aria-disabled") === "false") start += ROWS_PER_PAGE * button.dataset.step;
      show();
    });
  }
  holder.querySelector("[data-download]").addEventListener("click", () => saveCsv(name, columns, matching));
  follow([`${name}-filter`], search);
  return (newColumns, rows) => {
    [columns, allowed] = [newColumns, rows];
    search();
  };
}

const fillTable = Object.fromEntries(Object.entries(data.tables).filter(([name]) => byId(name)).map(([name, columns]) => [name, buildTable(name, columns)]));
