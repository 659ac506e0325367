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
    if (count > 1 && wholeNames.has(name)) return [() => false, ""];
  }
  const numbers = columns.filter((each) => !each.words);
  return [(row) => numbers.some((each) => each.values[row] === Number(words[0])), words.slice(1).join(" ")];
}

function takeComparison(columns, text) {
  const [, name, sign, rest] = text.match(/^([a-z][\w -]*?) ?(<=|>=|≤|≥|!=|==|<|>|=) ?(.*)$/) ?? [];
  const bare = (heading) => heading.replace(/[_ -]/g, "").replace(/^([pq])$/, "$1value");
  const column = name && columns.find((each) => bare(each.name) === bare(name));
  if (!column) return undefined;
  if (!rest) return [() => true, ""]; // It is still being typed.
  if (column.words) {
    const [has, after] = takeName([column], rest);
    return [(row) => has(row) !== (sign === "!="), after];
  }
  const [limit, ...after] = rest.split(" ");
  const number = Number(limit.replace(",", ".").replace("−", "-"));
  return [(row) => column.values[row] !== null && COMPARISONS[sign](column.values[row], number), after.join(" ")];
}

function rowTests(columns, typed) {
  const tests = [];
  for (let text = tidy(typed), test; text; tests.push(test)) {
    [test, text] = takeComparison(columns, text) ?? takeName(columns, text);
    text = text.replace(/^(and|&) /, "");
  }
  return tests;
}
