// The first view: the standing across plants, and a grid of plants by agents.
// Each shade serves ratios under its limit. They run from blue to red, which the colour-blind can tell apart.
const SHADES = [[0.8, "#5ea3d0"], [0.95, "#b5d7ea"], [1.05, "#eef3f2"], [1.3, "#fdf1d8"], [2, "#fddfae"], [5, "#fdc68a"], [20, "#f79a68"], [Infinity, "#ec7063"]];
const MEASURES = [["ratio", "loss"], ["ism", "ISM"]];

// Gives the chosen standing, if there is one.
function drawStanding(parent, scenario) {
  const groups = content.overall.filter((group) => group.scenario === scenario);
  if (!groups.length) return null;
  const heading = element(parent, "div", "", { className: "heading" });
  element(heading, "h2", "Overall standing", { id: "title", tabIndex: -1 });
  const agentsOf = (group) => group.rows.filter((row) => row.rank).map((row) => row.agent);
  const newcomers = (group) => {
    const wider = groups.filter((other) => other !== group && group.plants.every((plant) => other.plants.includes(plant)));
    return agentsOf(group).filter((agent) => !wider.some((other) => agentsOf(other).includes(agent)));
  };
  // A set of plants has the same key in every scenario, so that the choice outlasts a change of scenario.
  const keyOf = (group) => group.plants.map((name) => content.plants.findIndex((plant) => plant.name === name)).join(".");
  const options = groups.map((group, k) =>
    k ? [keyOf(group), `the ${group.plants.length} plants of ${newcomers(group).join(", ") || "an unranked agent"}`] : ["all", `${group.plants.length} plants`]);
  const set = selector(heading, "Over", "plants", options), group = groups[options.findIndex(([value]) => value === set)];
  dataTable(parent, "overall", "Overall standing", group);
  note(parent, "Geometric means over plants, with 95 % paired intervals. Both losses of a ratio get a small floor first. ◆ marks a learned policy. An agent that fits only some of the plants is ranked in a table of those.");
  return group;
}

function drawCell(line, section, row, key, isBest) {
  const cell = element(line, "td", row?.error ? "failed" : "", { className: isBest ? "best" : "" });
  if (!(row?.[key] >= 0) || row[key] === null) return;
  const mark = row.runaways ? "†" : "", title = `${row.agent} on ${section.plant}` + (row.runaways ? `: ${row.runaways} of the episodes ran away` : "");
  cell.dataset.value = row[key];
  element(cell, "a", figure(row[key]) + mark, { href: plantAddress(section.plant, [section.reference, row.agent]), title, tabIndex: -1 });
  cell.style.background = SHADES.find(([limit]) => row[key] < limit)[1];
}

function drawGrid(parent, scenario, latex) {
  const sections = content.sections.filter((section) => section.scenario === scenario);
  const heading = element(parent, "div", "", { className: "heading" });
  element(heading, "h2", "Plants by agents", { id: "by-plant", tabIndex: -1 });
  const hasIsm = sections.some((section) => section.rows.some((row) => row.ism));
  const key = hasIsm ? selector(heading, "Show the ratio of", "measure", MEASURES) : "ratio";
  const divisor = content.overall.find((group) => group.scenario === scenario)?.divisor ?? sections[0].reference;
  const ranked = content.overall.filter((group) => group.scenario === scenario).flatMap((group) => group.rows);
  const present = sections.flatMap((section) => section.rows);
  const agents = [...new Set([...ranked, ...present].map((row) => row.agent))].filter((agent) => agent !== divisor);
  const table = scrollingTable(parent, "grid", "Plants by agents"), head = table.createTHead().insertRow(), body = table.createTBody();
  element(head, "th", "Plant", { className: "text name", scope: "col" });
  for (const agent of agents) {
    const own = present.some((row) => row.agent === agent && row.own);
    element(head, "th", agent, { scope: "col", className: own ? "own" : "" });
  }
  for (const section of sections) {
    const line = body.insertRow(), name = element(line, "th", "", { className: "text name", scope: "row" });
    element(name, "a", section.plant, { href: plantAddress(section.plant) });
    if (section.reference && section.reference !== divisor) element(name, "small", ` over ${section.reference}`);
    const best = Math.min(...section.rows.filter((row) => row.rank && row[key] !== null).map((row) => row[key]));
    for (const agent of agents) {
      const row = section.rows.find((candidate) => candidate.agent === agent);
      drawCell(line, section, row, key, row?.rank && row[key] === best);
    }
  }
  if (latex) saveButton(parent, "latex", "Save as LaTeX", () => save(latex, "text/x-tex", fileName("ratios", "tex")));
  const scale = note(parent, `Each cell is a ratio to ${divisor}. Choose a plant to open it. Bold marks the best ranked agent, and † marks runaways. A blank cell has no result, because the agent does not fit the plant or was not run. `);
  SHADES.forEach(([limit, colour], k) => {
    element(scale, "span", limit < Infinity ? `< ${limit}` : `≥ ${SHADES[k - 1][0]}`, { className: "shade" }).style.background = colour;
  });
}

function drawOverview(parent, { name, about, answers, latex }) {
  const list = element(parent, "div", "", { id: "answers" });
  for (const [question, answer] of answers) {
    const line = element(list, "p");
    element(line, "b", question);
    line.append(` ${answer}`);
  }
  const group = drawStanding(parent, name);
  note(parent, `${name}: ${about}`);
  drawGrid(parent, name, latex);
  const learning = content.sections.filter((section) => section.scenario === name && section.learning.curves.length);
  const links = learning.length && note(parent, "Learning curves:");
  for (const { plant } of learning) {
    links.append(" ");
    element(links, "a", plant, { href: plantAddress(plant, null, "curves") });
  }
  if (group) drawFront(element(parent, "section", "", { className: "narrow" }), group.rows, group.divisor);
}
