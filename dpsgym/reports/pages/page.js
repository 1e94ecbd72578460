// Draws the view that the address names.
function drawTabs(scenario) {
  const tabs = document.getElementById("scenarios");
  tabs.replaceChildren();
  content.scenarios.forEach(({ name }, k) => {
    const href = addressWith({ scenario: name });
    element(tabs, "a", name, { href, id: `scenario-${k}`, ariaCurrent: name === scenario.name ? "page" : null });
  });
}

// Redrawing keeps the keyboard's place, and how far the page and its tables are scrolled.
function show() {
  const view = document.getElementById("view"), focused = document.activeElement?.id, top = scrollY;
  const scrolled = [...view.querySelectorAll(".scroll")].map((region) => [region.id, region.scrollLeft]);
  const scenario = content.scenarios.find(({ name }) => name === chosen("scenario")) ?? content.scenarios[0];
  view.replaceChildren();
  if (!scenario) return note(view, "There are no ranked results yet.");
  drawTabs(scenario);
  const section = content.sections.find((own) => own.plant === chosen("plant") && own.scenario === scenario.name);
  if (chosen("scenario") && chosen("scenario") !== scenario.name) warn(view, `There is no scenario "${chosen("scenario")}" here.`);
  if (chosen("plant") && !section) warn(view, `There is no plant "${chosen("plant")}" with results on ${scenario.name}.`);
  section ? drawPlant(view, section) : drawOverview(view, scenario);
  document.title = `${section ? `${section.plant}, ` : ""}${scenario.name} · dpsgym leaderboard`;
  for (const [id, left] of scrolled) document.getElementById(id)?.scrollTo(left, 0);
  document.getElementById(focused)?.focus({ preventScroll: true });
  scrollTo(0, top);
}

let drawnWidth = innerWidth;
addEventListener("resize", () => {
  if (innerWidth !== drawnWidth) show();
  drawnWidth = innerWidth;
});
// The address may name a part of the page to open at, such as the glossary.
function goToChosenPart() {
  const part = document.getElementById(chosen("at"));
  part?.focus({ preventScroll: true });
  part?.scrollIntoView();
}

addEventListener("hashchange", ({ oldURL }) => {
  const before = new URLSearchParams(new URL(oldURL).hash.slice(1)), isSelect = document.activeElement?.tagName === "SELECT";
  show();
  if (history.state) return scrollTo(0, history.state.top);
  const isOtherPlant = before.get("plant") !== chosen("plant");
  if (isOtherPlant) {
    if (!isSelect) (document.getElementById("title") ?? document.getElementById("by-plant"))?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  if (isOtherPlant || before.get("at") !== chosen("at")) goToChosenPart();
});
document.getElementById("to-glossary").onclick = (event) => {
  event.preventDefault(); // since the rest of the address must stay
  chosen("at") === "glossary" ? goToChosenPart() : (location.hash = addressWith({ at: "glossary" }));
};
show();
history.state ? scrollTo(0, history.state.top) : goToChosenPart();
