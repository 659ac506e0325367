// Compare two groups. The tests were done beforehand; this only sorts the pairs by their outcome.
const VERDICTS = ["differs", "shared", "cannot be told"];

function asColumn(name, values) {
  if (!values.some((each) => typeof each === "string")) return { name, values };
  const places = new Map([...new Set(values)].map((word, at) => [word, at]));
  return { name, words: [...places.keys()], values: values.map((word) => places.get(word)) };
}

function comparedPairs(first, second) {
  const { weights, differing } = data.twoGroups;
  const qvalues = new Map(differing[`${Math.min(first, second)} ${Math.max(first, second)}`] ?? []);
  const listed = [first, second].map((at) => new Map(edges.filter((edge) => edge.group === data.groups[at]).map((edge) => [pairKey(edge), edge])));
  const rows = pairs.flatMap((pair, at) => {
    const found = listed.map((each) => each.get(pairKey(pair))).filter(Boolean);
    if (!found.length) return [];
    const shared = found.length === 2 && found[0].weight * found[1].weight > 0 && !found.some(hasFailed);
    return {
      ...pair,
      verdict: VERDICTS[qvalues.has(at) ? 0 : shared ? 1 : 2],
      edge_in: found.length === 2 ? "both" : found[0].group,
      weight_first: weights[first][at],
      weight_second: weights[second][at],
      difference_qvalue: qvalues.get(at) ?? null,
      caveat: [...new Set(found.flatMap((edge) => edge.caveat.split("; ")))].filter(Boolean).join("; "),
    };
  });
  return rows.sort((a, b) => VERDICTS.indexOf(a.verdict) - VERDICTS.indexOf(b.verdict) || a.difference_qvalue - b.difference_qvalue);
}

function describeComparison(first, second, rows) {
  if (first === second) return "Choose two different groups.";
  const [differs, shared, unknown] = VERDICTS.map((verdict) => rows.filter((row) => row.verdict === verdict).length);
  return [
    `${data.groups[first]} and ${data.groups[second]} share ${many(shared, "pair")} and differ in ${differs}.`,
    `For ${unknown} it cannot be told: only one group has the edge, but the other has too few cells, or expresses a gene too little, to show a difference.`,
  ].join(" ");
}

function compareGroups() {
  const [first, second, verdict] = [Number(valueOf("first")), Number(valueOf("second")), valueOf("verdict")];
  const rows = first === second ? [] : comparedPairs(first, second);
  const columns = data.tables["two-groups"].map(({ name }) => asColumn(name, rows.map((row) => row[name])));
  byId("two-groups-outcome").textContent = describeComparison(first, second, rows);
  fillTable["two-groups"](columns, [...rows.keys()].filter((at) => !verdict || rows[at].verdict === verdict));
}

if (data.twoGroups) follow(["first", "second", "verdict"], compareGroups);
