// The panel beside the network, about the chosen gene or else the chosen module.
const panel = byId("partners");

// The button that was pressed is replaced, so the focus goes on to what it opened.
function choose(values) {
  set(values);
  panel.querySelector("h3")?.focus({ preventScroll: true });
  const beside = panel.offsetLeft > canvas.clientWidth / 2;
  byId(beside ? "group" : "gene").scrollIntoView({ block: "start" });
}

function addGene(line, gene, kind = "") {
  add(line, "button", gene, { class: `link ${kind}` }).addEventListener("click", () => choose({ gene }));
}

function addAll(line, items, addOne) {
  items.forEach((item, at) => {
    if (at) line.append(", ");
    addOne(item);
  });
  if (!items.length) line.append("none");
}

function addModulesOf(gene) {
  const homes = [...data.modules.keys()].filter((at) => genesOf(data.modules[at]).includes(gene));
  if (!homes.length) return;
  const line = add(panel, "p", homes.length > 1 ? "In the modules " : "In the module ");
  addAll(line, homes, (at) => add(line, "button", data.modules[at].name, { class: "link" }).addEventListener("click", () => choose({ module: at, gene: "" })));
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
  const alike = data.genes.filter((each) => each.toLowerCase().startsWith(typed.toLowerCase())).slice(0, 12);
  if (!alike.length) return;
  const line = add(panel, "p", "Names that start alike: ");
  addAll(line, alike, (each) => addGene(line, each));
}

function showGene(gene) {
  const own = edges.filter((edge) => touches(edge, gene));
  add(panel, "h3", gene, { tabindex: -1 });
  addModulesOf(gene);
  if (!own.length) return add(panel, "p", `${gene} is in the model, but has no proved edge. That does not show that it has no partners: fasjem_bio.partners looks among all genes.`);
  if (!view.near.size) add(panel, "p", "The controls above hide all of its edges.", { class: "caveat" });
  for (const group of data.groups) {
    const line = add(panel, "p");
    add(line, "b", `${group}: `);
    addAll(line, own.filter((edge) => edge.group === group), (edge) => {
      addGene(line, edge.source === gene ? edge.target : edge.source, edge.weight > 0 ? "positive" : "negative");
      line.append(` (${edge.weight.toFixed(2)}${hasFailed(edge) ? ", did not pass" : edge.own === "False" ? ", lent" : ""}${edge.direct === "True" ? ", direct" : ""}`);
      if (edge.caveat) add(line, "span", `; ${edge.caveat}`, { class: "caveat" });
      line.append(")");
    });
  }
}

function addTests(heading, tests, option, noun) {
  add(panel, "h4", heading);
  if (tests === null) return add(panel, "p", `Not tested. Write the report with ${option}.`, { class: "note" });
  if (!tests.length) return add(panel, "p", "None is significant.");
  const list = add(panel, "ul");
  for (const test of tests) add(list, "li", `${test.name} (${many(test.overlap, noun)}, q = ${format(test.qvalue)})`);
}

function addSmallTable(headings, rows) {
  const table = add(panel, "table");
  for (const cells of [headings, ...rows]) {
    const line = add(table, "tr");
    for (const text of cells) add(line, cells === headings ? "th" : "td", format(text));
  }
}

function showModule(module) {
  const members = new Set(module.core);
  add(panel, "h3", `Module ${module.name}`, { tabindex: -1 });
  if (module.active_in) add(panel, "p", `Active in ${module.active_in}.`);
  if (module.caveat) add(panel, "p", `It may be technical: ${module.caveat}.`, { class: "caveat" });
  addTests("Functions", module.functions, "gene_sets", "gene");
  addTests("Possible regulators", module.regulators, "regulons", "target");
  add(panel, "h4", "Activity");
  if (module.activity.length) {
    const { name } = module.activity[0];
    if (name !== module.name) add(panel, "p", `The comparison knows these genes as the module ${name}.`, { class: "note" });
    const shown = module.activity.slice(0, 24);
    if (shown.length < module.activity.length) add(panel, "p", `These are the clearest ${shown.length} of ${module.activity.length} tests. The section on conditions has all.`, { class: "note" });
    const rows = shown.map((row) => [row.group, row.level, row.log2_fold_change.toFixed(2), row.significant ? row.qvalue : "not significant"]);
    addSmallTable(["Group", "Condition", "log2 change", "q-value"], rows);
  } else add(panel, "p", data.compared ? "The comparison did not test this module." : "Not tested. Write the report with a comparison.", { class: "note" });
  for (const [heading, genes] of [["Genes", module.core], ["Further genes that follow it", module.joined]]) {
    if (!genes.length) continue;
    add(panel, "h4", `${heading} (${genes.length})`);
    const line = add(panel, "p");
    addAll(line, genes, (gene) => addGene(line, gene));
  }
  add(panel, "h4", "Edges in each group");
  const inside = edges.filter((edge) => members.has(edge.source) && members.has(edge.target));
  const count = (group, own) => inside.filter((edge) => edge.group === group && (!own || edge.own !== "False")).length;
  addSmallTable(["Group", "Edges", "Not lent"], data.groups.map((group) => [group, count(group, false), count(group, true)]));
}

function showDetails(ids) {
  const typed = valueOf("gene").trim();
  panel.replaceChildren();
  if (view.chosen !== undefined) showGene(view.chosen);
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
// The panel is about what was chosen last.
byId("module").addEventListener("input", () => (byId("gene").value = ""));
follow([...FILTERS, "gene"], showDetails);
