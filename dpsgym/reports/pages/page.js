// Draws the view that the address names.
function drawTabs(scenario) {
  const tabs = document.getElementById("scenarios");
  tabs.replaceChildren();
  content.scenarios.forEach(({ name }, k) => {
    const href = addressWith({ scenario: name });
    element(tabs, "a", name, { href, id: `scenario-${k}`, ariaCurrent: name === scenario.name ? "page" : null });
  });
  element(tabs, "span", scenario.about, { className: "note" });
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
  section ? drawPlant(view, section) : drawOverview(view, scenario.name);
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
addEventListener("hashchange", () => {
  const isTab = document.activeElement?.parentElement?.id === "scenarios";
  show();
  if (isTab) return;
  (document.getElementById("title") ?? document.getElementById("by-plant"))?.focus({ preventScroll: true });
  scrollTo(0, 0);
});
show();
