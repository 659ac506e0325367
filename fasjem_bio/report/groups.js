// Compare two groups. The tests were done beforehand; this only sorts the pairs by their outcome.
const VERDICTS = ["differs", "shared", "lent", "cannot be told"];

function asColumn(name, values) {
  if (!values.some((each) => typeof each === "string")) return { name, values };
  const places = new Map([...new Set(values)].map((word, at) => [word, at]));
  return { name, words: [...places.keys()], values: values.map((word) => places.get(word)) };
}

function standing(edge, weight) {
  if (!edge) return weight === null ? "not tested" : "none";
  return hasFailed(edge) ? "did not pass" : isLent(edge) ? "lent" : "own";
}

// For a pair whose difference did not pass.
function verdictAndReason(found, standings, unreplicated) {
  const inBoth = standings.every((each) => each === "own" || each === "lent");
  if (inBoth && found[0].weight * found[1].weight > 0) return [standings.includes("lent") ? "lent" : "shared", ""];
  const reasons = [
    [standings.includes("not tested"), "one group could not be tested, as where a gene is silent"],
    [unreplicated, "each group is a single sample, so no difference can be tested"],
    [standings.includes("did not pass"), "an edge did not pass the tests, and no difference was shown"],
    [inBoth, "the edges have opposite signs, but no difference was shown"],
    [true, "only one group has the edge, but no difference was shown"],
  ];
  return ["cannot be told", reasons.find(([holds]) => holds)[1]];
}

function comparedPairs(first, second) {
  const [{ weights, differing, unreplicated }, both] = [data.twoGroups, `${Math.min(first, second)} ${Math.max(first, second)}`];
  const [qvalues, lacksReplicates] = [new Map(differing[both] ?? []), unreplicated.includes(both)];
  const listed = [first, second].map((at) => new Map(edges.filter((edge) => edge.group === data.groups[at]).map((edge) => [pairKey(edge), edge])));
  const rows = pairs.flatMap((pair, at) => {
    const found = listed.map((each) => each.get(pairKey(pair)));
    if (!found.some(Boolean)) return [];
    const measured = [weights[first][at], weights[second][at]];
    const standings = found.map((edge, side) => standing(edge, measured[side]));
    const [verdict, reason] = qvalues.has(at) ? ["differs", ""] : verdictAndReason(found, standings, lacksReplicates);
    return {
      ...pair,
      verdict,
      reason,
      edge_first: standings[0],
      edge_second: standings[1],
      weight_first: measured[0],
      weight_second: measured[1],
      difference_qvalue: qvalues.get(at) ?? null,
      caveat: [...new Set(found.flatMap((edge) => edge?.caveat.split("; ")))].filter(Boolean).join("; "),
    };
  });
  return rows.sort((a, b) => VERDICTS.indexOf(a.verdict) - VERDICTS.indexOf(b.verdict) || a.difference_qvalue - b.difference_qvalue);
}

function describeComparison(first, second, rows) {
  if (first === second) return "Choose two different groups.";
  const count = (column, value) => rows.filter((row) => row[column] === value).length;
  const [differs, shared, lent] = VERDICTS.map((verdict) => count("verdict", verdict));
  const reasons = [...new Set(rows.map((row) => row.reason))].filter(Boolean);
  return [
    `${data.groups[first]} and ${data.groups[second]} share ${many(shared, "pair")} that each proves by itself, and differ in ${number(differs)}.`,
    lent && `Both have ${many(lent, "further pair")}, but at least one of them was only lent the edge.`,
    ...reasons.map((reason) => `For ${many(count("reason", reason), "pair")} it cannot be told: ${reason}.`),
  ].filter(Boolean).join(" ");
}

function compareGroups() {
  const [first, second, verdict] = [Number(valueOf("first")), Number(valueOf("second")), valueOf("verdict")];
  const rows = first === second ? [] : comparedPairs(first, second);
  const columns = data.tables["two-groups"].map(({ name }) => asColumn(name, rows.map((row) => row[name])));
  byId("two-groups-outcome").textContent = describeComparison(first, second, rows);
  fillTable["two-groups"](columns, [...rows.keys()].filter((at) => !verdict || rows[at].verdict === verdict));
}

if (data.twoGroups) follow(["first", "second", "verdict"], compareGroups);
