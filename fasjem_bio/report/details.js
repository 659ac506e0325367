// The panel beside the network, about the chosen gene or else the chosen module. It shows only what the controls choose.
const panel = byId("partners");
const MOST_LISTED = 5;
const UNSET = Object.fromEntries(STEERING.filter(byId).map((id) => [id, ""]));

// The button that was pressed may be replaced, so the focus goes on to what it opened.
function choose(values) {
  set(values);
  (panel.querySelector("h3") ?? panel).focus({ preventScroll: true });
  const beside = panel.offsetLeft > canvas.clientWidth / 2;
  byId(beside ? "steering" : "gene").scrollIntoView({ block: "start" });
}

function addChoice(line, text, values, kind = "") {
  add(line, "button", text, { class: `link ${kind}` }).addEventListener("click", () => choose(values));
}

// Its partners may lie in any module.
const addGene = (line, gene, kind) => addChoice(line, gene, { gene, module: "" }, kind);

function addAll(line, items, addOne) {
  items.forEach((item, at) => {
    if (at) line.append(", ");
    addOne(item);
  });
  if (!items.length) line.append("none");
}

// Show the first of many items, with their count and a button for the rest.
function addSome(items, noun, limit, fill) {
  const holder = add(panel, "div", "", { tabindex: -1 });
  fill(holder, items.slice(0, limit));
  if (items.length <= limit) return;
  const line = add(holder, "p", `These are ${limit} of ${many(items.length, noun)}. `, { class: "note" });
  add(line, "button", "Show all", { class: "link" }).addEventListener("click", () => {
    holder.replaceChildren();
    fill(holder, items);
    holder.focus({ preventScroll: true });
  });
}

function addModulesOf(gene) {
  for (const [part, words] of [["core", data.ownSets ? "In " : "A core gene of "], ["joined", "A further member of "]]) {
    const homes = [...data.modules.keys()].filter((at) => data.modules[at][part].includes(gene));
    const line = homes.length && add(panel, "p", words);
    if (line) addAll(line, homes, (at) => addChoice(line, data.modules[at].name, { module: at, gene: "" }));
  }
}

function showAbsence(typed) {
  const [reason, genes] = data.absent.find(([, each]) => findGene(each, typed)) ?? [];
  const gene = reason ? findGene(genes, typed) : typed;
  add(panel, "h3", gene, { tabindex: -1 });
  if (reason) {
    add(panel, "p", `${gene} is in the data, but ${reason}. To find its partners, use fasjem_bio.partners.`);
    return addModulesOf(gene);
  }
  add(panel, "p", `The result knows no gene called ${typed}. Check its spelling.`);
  const alike = data.genes.filter((each) => each.toLowerCase().startsWith(typed.toLowerCase()));
  if (!alike.length) return;
  addSome(alike, "name", 12, (holder, some) => {
    const line = add(holder, "p", "Names that start alike: ");
    addAll(line, some, (each) => addGene(line, each));
  });
}

function addPartners(gene, heading, some) {
  const line = add(panel, "p");
  add(line, "b", `${heading}: `);
  addAll(line, some, (edge) => {
    addGene(line, edge.source === gene ? edge.target : edge.source, edge.weight > 0 ? "positive" : "negative");
    line.append(` (${edge.weight.toFixed(2)}${hasFailed(edge) ? ", did not pass" : isLent(edge) ? ", lent" : ""}${edge.direct === "True" ? ", direct" : ""}`);
    if (edge.caveat) add(line, "span", `; ${edge.caveat}`, { class: "caveat" });
    line.append(")");
  });
}

function showGene(gene) {
  const total = pairs.filter((pair) => touches(pair, gene)).length;
  add(panel, "h3", gene, { tabindex: -1 });
  addModulesOf(gene);
  if (!total) return add(panel, "p", `${gene} is in the model, but has no proved edge. That does not show that it has no partners: fasjem_bio.partners looks among all genes.`);
  if (view.edges.length < total) {
    const line = add(panel, "p", `The controls above leave ${view.edges.length} of its ${many(total, "partner")}. `, { class: "note" });
    addChoice(line, "Show all", { ...UNSET, gene });
  }
  if (chosenGroups().length > 1) addPartners(gene, "All groups together", view.edges);
  if (data.groups.length === 1) return addPartners(gene, "Partners", view.edges);
  for (const group of chosenGroups()) addPartners(gene, group, chosen.edges.map((row) => edges[row]).filter((edge) => edge.group === group));
}

function addTests(heading, tests, option, noun, overlap) {
  add(panel, "h4", heading);
  if (tests === null) return add(panel, "p", `Not tested. Write the report with ${option}.`, { class: "note" });
  if (!tests.length) return add(panel, "p", "None is significant.");
  addSome(tests, `significant ${noun}`, MOST_LISTED, (holder, some) => {
    const list = add(holder, "ul");
    for (const test of some) add(list, "li", `${test.name} (${many(test.overlap, overlap)}, q = ${format(test.qvalue)})`);
  });
}

function addSmallTable(holder, headings, rows) {
  const table = add(holder, "table");
  for (const cells of [headings, ...rows]) {
    const line = add(table, "tr");
    // One group needs no column.
    for (const text of cells.slice(data.groups.length === 1)) add(line, cells === headings ? "th" : "td", format(text));
  }
}

function addActivity(module) {
  const tests = module.activity.filter((row) => !valueOf("group") || row.group === chosenGroups()[0]);
  add(panel, "h4", "Activity");
  if (!tests.length) return add(panel, "p", data.activityScale ? "The comparison did not test it here." : "Not tested. Write the report with a comparison.", { class: "note" });
  if (tests[0].name !== module.name) add(panel, "p", `The comparison knows these genes as the module ${tests[0].name}.`, { class: "note" });
  addSome(tests, "test", 2 * MOST_LISTED, (holder, some) => {
    const rows = some.map((row) => [row.group, row.level, row.log2_fold_change.toFixed(2), row.significant ? row.qvalue : "not significant"]);
    addSmallTable(holder, ["Group", "Condition", data.activityScale, "q-value"], rows);
  });
}

function showModule(module) {
  add(panel, "h3", `Module ${module.name}`, { tabindex: -1 });
  if (module.joined.length) add(panel, "p", `It has ${many(module.core.length, "core gene")} and ${many(module.joined.length, "further member")}. Its functions and regulators count both.`);
  if (module.active_in && data.groups.length > 1) add(panel, "p", `Active in ${module.active_in}.`);
  if (module.caveat) add(panel, "p", `It may be technical: ${module.caveat}.`, { class: "caveat" });
  addTests("Functions", module.functions, "gene_sets", "set", "gene");
  addTests("Possible regulators", module.regulators, "regulons", "regulator", "target");
  addActivity(module);
  for (const [heading, genes] of [[data.ownSets ? "Genes" : "Core genes", module.core], ["Further members, which are not drawn", module.joined]]) {
    if (!genes.length) continue;
    add(panel, "h4", `${heading} (${genes.length})`);
    const line = add(panel, "p");
    addAll(line, genes, (gene) => addGene(line, gene));
  }
  if (data.groups.length === 1) return;
  add(panel, "h4", "Chosen edges in each group");
  const count = (group, lent) => chosen.edges.filter((row) => edges[row].group === group && isLent(edges[row]) === lent).length;
  addSmallTable(panel, ["Group", "Not lent", "Lent"], chosenGroups().map((group) => [group, count(group, false), count(group, true)]));
}

function showDetails(ids) {
  const typed = valueOf("gene").trim();
  panel.replaceChildren();
  if (chosen.gene !== undefined) showGene(chosen.gene);
  else if (typed) showAbsence(typed);
  else if (chosenModule()) showModule(chosenModule());
  else add(panel, "p", "Choose a gene to see its partners, or a module to see what it is.", { class: "note" });
  panel.scrollTop = 0;
  // On a phone the keyboard covers the lower half of the screen.
  const low = panel.getBoundingClientRect().top > window.innerHeight / 2;
  if (low && ids.includes("gene") && document.activeElement === byId("gene")) byId("gene").scrollIntoView({ block: "start" });
}

for (const button of document.querySelectorAll("[data-module]")) {
  button.addEventListener("click", () => {
    if (button.getAttribute("aria-pressed") === "true") set({ module: "" });
    else choose({ module: button.dataset.module, gene: "" });
  });
}
// These promise a certain view, whatever was chosen before.
for (const button of document.querySelectorAll("[data-choose]")) {
  button.addEventListener("click", () => choose({ ...UNSET, ...JSON.parse(button.dataset.choose) }));
}
// The panel is about what was chosen last.
byId("module").addEventListener("input", () => (byId("gene").value = ""));
follow(STEERING, showDetails);
