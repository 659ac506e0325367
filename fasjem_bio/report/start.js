// The controls are kept with the entry in the browser's history, so that Back brings them and their views back together.
const controls = [...document.querySelectorAll("main input, main select")];

function remember() {
  try {
    history.replaceState(Object.fromEntries(controls.map((each) => [each.id, each[setting(each)]])), "");
  } catch {
    // Some browsers limit how often this may be done. The next change tries again.
  }
}

function changed(ids) {
  for (const view of views) if (view.ids.some((id) => ids.includes(id))) view.show(ids);
  remember();
}

function recall() {
  const kept = history.state ?? {};
  const differing = controls.filter((each) => each.id in kept && each[setting(each)] !== kept[each.id]);
  for (const control of differing) control[setting(control)] = kept[control.id];
  return differing.map((each) => each.id);
}

for (const control of controls) control.addEventListener("input", () => changed([control.id]));
window.addEventListener("popstate", () => changed(recall()));
recall();
changed(controls.map((each) => each.id));
