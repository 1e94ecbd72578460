// One plant: its picture, its table, and its episodes.
const BOUND = { colour: "#b3261e", dashes: "2 3" };

const plantAddress = (plant, agents, at = null) => addressWith({ plant, at, sort: null, order: null, agents: agents ? JSON.stringify(agents) : null });
const pairs = (first, second) => second.slice(0, first.length).map((value, k) => [first[k], value]);

// The boxes are laid out before any is drawn in, since a chart takes its box's width.
function boxes(parent, id, count, className = "charts") {
  const row = element(parent, "div", "", { id, className });
  return Array.from({ length: count }, () => element(row, "div"));
}

function drawPicture(parent, portrait) {
  element(parent, "p", portrait.about);
  boxes(parent, "picture", portrait.fields.length, "charts small").forEach((box, k) => {
    const field = portrait.fields[k];
    const x = field.x ?? portrait.x; // In a flowsheet each field has its own positions.
    const ends = [x[0], x.at(-1)];
    element(box, "h3", field.about || field.label);
    const series = [
      { points: pairs(ends, field.range), hidden: true },
      { name: field.label, colour: COLOURS.nmpc, points: pairs(x, field.profile), marks: field.sensors, markColour: "#000" },
      ...field.bounds.map((level) => ({ ...BOUND, name: "constraint", points: pairs(ends, [level, level]) })),
    ];
    chart(box, series, { xLabel: "position", yLabel: field.label, height: 160, xMargin: 0.02 });
  });
  note(parent, "The plant at rest at its middle setpoint. Dots are sensors, and a dotted line is a constraint.");
}

// By default the best two, the oracle, pid and the folder's own.
function tickedAgents(rows) {
  const usual = [...rows.filter((row) => row.rank).slice(0, 2), ...rows.filter((row) => ["oracle", "pid"].includes(row.agent))];
  const fallback = new Set([...usual, ...rows.filter((row) => row.own).slice(0, 2)].map((row) => row.agent));
  try {
    const named = JSON.parse(chosen("agents")), here = named.filter((agent) => rows.some((row) => row.agent === agent));
    return here.length || !named.length ? new Set(here) : fallback;
  } catch {
    return fallback; // none is named, or the address was cut short
  }
}

function drawEpisode(parent, section, portrait) {
  const rows = section.rows.filter((row) => !row.error), ticked = tickedAgents(rows);
  element(parent, "h2", "The first test episode");
  const legend = element(parent, "fieldset", "", { id: "legend", ariaLabel: "Agents to draw" });
  rows.forEach((row, k) => {
    const label = element(legend, "label"), others = [...ticked].filter((agent) => agent !== row.agent);
    const onchange = ({ target }) => choose({ agents: JSON.stringify(target.checked ? [...others, row.agent] : others) });
    element(label, "input", "", { type: "checkbox", id: `agent-${k}`, checked: ticked.has(row.agent), onchange });
    element(label, "span", row.agent).style.color = colourOf(row.agent);
  });
  const names = (key, word) => (rows.find((row) => row[key].length)?.[key] ?? []).map((_, k) => portrait?.[key]?.[k] ?? `${word} ${k + 1}`);
  const whole = [section.times[0], section.times.at(-1)];
  const panels = [
    ...names("outputs", "output").map((yLabel, k) => ({
      key: "outputs", k, yLabel,
      guide: { name: "setpoint", colour: "#000", dashes: "5 4", stepped: "post", points: pairs(section.times, section.setpoints[k] ?? []) },
    })),
    ...names("inputs", "input").map((yLabel, k) => ({ key: "inputs", k, yLabel, stepped: "pre" })),
    ...section.constraints.map(({ label }, k) => ({ key: "excesses", k, yLabel: `excess, ${label}`, guide: { ...BOUND, name: "constraint", points: pairs(whole, [0, 0]) } })),
  ];
  boxes(parent, "trajectories", panels.length).forEach((box, n) => {
    const { key, k, yLabel, stepped, guide } = panels[n];
    const series = rows.filter((row) => ticked.has(row.agent))
      .map((row) => ({ name: row.agent, colour: colourOf(row.agent), stepped, points: pairs(section.times, row[key][k] ?? []) }))
      // On a phone the legend is out of sight of all but the first chart, so each line is named.
      .map((line, n, all) => ({ ...line, label: line.points[Math.floor((line.points.length * (n + 1)) / (all.length + 1))] }));
    chart(box, guide ? [...series, guide] : series, { xLabel: portrait?.time ?? "time", yLabel, height: 220 });
  });
  note(parent, (section.setpoints.length ? "The dashed line is the setpoint." : "") + (section.constraints.length ? " A constraint is broken where its excess, the largest along the plant, is above 0." : ""));
}

function drawLearning(parent, { scenario, episodes, levels, curves }) {
  element(element(parent, "div", "", { className: "heading" }), "h2", "Learning curves", { id: "curves" });
  // An untrained network's loss would squeeze the rest of the chart.
  const series = curves.flatMap(({ agent, runs, paired }) =>
    runs.map((run, k) => {
      const points = run.filter(([steps]) => steps > 0);
      return { name: agent, colour: colourOf(agent), points, dashes: paired ? undefined : "1 3", label: k ? undefined : points.at(-1) };
    }));
  const steps = series.flatMap((line) => line.points.map(([count]) => count)), span = [Math.min(...steps), Math.max(...steps)];
  if (!steps.length) return note(parent, "No learned agent has a curve here.");
  const lines = levels.map(({ agent, loss }) => ({
    name: agent, colour: colourOf(agent), dashes: "5 4", points: pairs(span, [loss, loss]), label: [span[1], loss],
  }));
  const options = { xLabel: "training steps", yLabel: "validation loss", xLog: true, yLog: true, xMargin: 0.14, height: 330 };
  chart(element(parent, "div", "", { id: "learning" }), [...lines, ...series], options);
  note(parent, [
    scenario && `A solid curve is one training seed, on ${episodes} validation episodes of ${scenario}.`,
    levels.length && "A dashed line is a baseline on those same episodes.",
    curves.some(({ paired }) => !paired) && "A dotted curve is on other episodes, so do not read it against the lines.",
  ].filter(Boolean).join(" "));
}

function drawPlant(parent, section) {
  const { portrait } = content.plants.find((plant) => plant.name === section.plant);
  const heading = element(parent, "div", "", { className: "heading" });
  element(heading, "h2", `${section.plant}, ${section.scenario}`, { id: "title", tabIndex: -1 });
  element(heading, "a", "← All plants", { href: plantAddress(null) });
  const others = content.sections.filter((other) => other.scenario === section.scenario);
  selector(heading, "Plant", "plant", others.map(({ plant }) => [plant, plant]), { agents: null, at: null });
  if (portrait) drawPicture(parent, portrait);
  const [scores, compute] = section.tables.map((half) => ({ ...half, rows: section.rows }));
  dataTable(parent, "standings", "Scores", scores);
  if (section.floor) note(parent, `Over oracle is (loss + ${section.floor}) / (the oracle's loss + ${section.floor}). That floor keeps a ratio finite where the oracle's loss is nearly 0.`);
  for (const row of section.rows) if (row.error) warn(parent, `${row.agent} failed: ${row.error}`);
  drawEpisode(parent, section, portrait);
  const [front, learning] = boxes(parent, "costs", 2);
  drawFront(front, section.rows, section.reference);
  drawLearning(learning, section.learning);
  element(parent, "h2", "Compute");
  dataTable(parent, "compute", "Compute", compute);
  section.constraints.forEach(({ label, table }, k) => {
    element(parent, "h2", `Constraint ${label}, over all test episodes`);
    dataTable(parent, `constraint-${k}`, label, { table });
  });
}
