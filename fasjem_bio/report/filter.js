// A filter is a row of terms that must all hold: names, which may have spaces, and comparisons such as qvalue < 0.01.
const COMPARISONS = {
  "<=": (a, b) => a <= b,
  ">=": (a, b) => a >= b,
  "≤": (a, b) => a <= b,
  "≥": (a, b) => a >= b,
  "!=": (a, b) => a !== b,
  "==": (a, b) => a === b,
  "<": (a, b) => a < b,
  ">": (a, b) => a > b,
  "=": (a, b) => a === b,
};
class NotUnderstood extends Error {}
const tidy = (text) => text.toLowerCase().replace(/\s+/g, " ").trim();
const wholeNames = new Set([...data.genes, ...data.absent.flatMap(([, genes]) => genes), ...data.groups].map(tidy));

// From the strictest: a whole cell or an item of its list, some of its words, and the start of a word.
const MATCHES = [
  (cell, name) => cell.text === name || cell.items.includes(name),
  (cell, name) => cell.words.includes(` ${name} `),
  (cell, name) => !wholeNames.has(name) && cell.words.includes(` ${name}`),
];

function cellsOf(column) {
  column.cells ??= column.words.map(tidy).map((text) => ({
    text,
    items: text.split(/[,;] |\//),
    words: ` ${text} ${text.replace(/[,;:/_()']+/g, " ")} `,
  }));
  return column.cells;
}

// Take the longest name at the start of the text that some cell has. Gives its test of a row, and the rest of the text.
function takeName(columns, text) {
  const [words, texts] = [text.split(" "), columns.filter((each) => each.words)];
  for (let count = Math.min(words.length, 12); count > 0; count--) {
    const name = words.slice(0, count).join(" ").replace(/^"(.*)"$/, "$1");
    const gene = tidy(spelling(name));
    for (const matches of MATCHES) {
      const hits = texts.map((column) => cellsOf(column).map((cell) => matches(cell, name) || (gene !== name && matches(cell, gene))));
      if (hits.some((each) => each.includes(true))) {
        return [(row) => texts.some((column, at) => hits[at][column.values[row]]), words.slice(count).join(" ")];
      }
    }
    if (wholeNames.has(gene)) return [() => false, words.slice(count).join(" ")];
  }
  const numbers = columns.filter((each) => !each.words);
  if (!numbers.length || Number.isNaN(Number(words[0]))) {
    const hint = /^(or|not|\|+)$/.test(words[0]) ? "All terms must hold, so there is no such word." : "No row has it.";
    throw new NotUnderstood(`“${words[0]}”. ${hint}`);
  }
  return [(row) => numbers.some((each) => each.values[row] === Number(words[0])), words.slice(1).join(" ")];
}

function takeComparison(columns, text) {
  const [, name, sign, rest] = text.match(/^([a-z][\w -]*?) ?(<=|>=|≤|≥|!=|==|<|>|=) ?(.*)$/) ?? [];
  const bare = (heading) => heading.replace(/[_ -]/g, "").replace(/^([pq])$/, "$1value");
  const column = name && columns.find((each) => bare(each.name) === bare(name));
  if (!column) {
    // What looks like a comparison may be a name, or start with one.
    if (!name || name.includes(" ") || columns.some((each) => each.words && cellsOf(each).some((cell) => cell.text.includes(`${name}${sign}`)))) return undefined;
    throw new NotUnderstood(`“${name}” is no column. This table has ${columns.map((each) => each.name).join(", ")}.`);
  }
  if (!rest) return [() => true, ""]; // It is still being typed.
  if (column.words) {
    if (!sign.match(/^[!=]/)) throw new NotUnderstood(`“${name} ${sign}”. That column holds words, so use = or !=.`);
    const [has, after] = takeName([column], rest);
    return [(row) => has(row) !== (sign === "!="), after];
  }
  const [limit, ...after] = rest.split(" ");
  const bound = Number(limit.replace(",", ".").replace("−", "-"));
  if (Number.isNaN(bound)) throw new NotUnderstood(`“${limit}” is no number.`);
  return [(row) => column.values[row] !== null && COMPARISONS[sign](column.values[row], bound), after.join(" ")];
}

// Gives the tests that a row must pass, and what was not understood.
function rowTests(columns, typed) {
  const tests = [];
  try {
    for (let text = tidy(typed), test; text; tests.push(test)) {
      [test, text] = takeComparison(columns, text) ?? takeName(columns, text);
      text = text.replace(/^(and|&)( |$)/, "");
    }
  } catch (error) {
    if (error instanceof NotUnderstood) return [[() => false], `Not understood: ${error.message}`];
    throw error;
  }
  return [tests, ""];
}
