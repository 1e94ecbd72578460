const content = JSON.parse(document.getElementById("content").textContent);
const COLOURS = ["#1f77b4", "#e66f00", "#2a9134", "#d62728", "#8a5cc2", "#8c564b", "#d6479f", "#0e9aa7", "#8f8f12", "#5b6770"];
const OVERALL_KEYS = ["over_oracle", "agent", "over_oracle", "low", "runaways", "median_seconds", "operations"];
const SHOWN_AT_FIRST = 4;
const byId = (id) => document.getElementById(id);

function element(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

const scoreName = (rows) => (rows.some((row) => row.loss !== row.ism) ? "loss" : "ISM");

function emptied(id) {
  byId(id).replaceChildren();
  return byId(id);
}

function sortableTable(parent, [header, ...cells], rows, keys) {
  const table = element(parent, "table"), head = table.createTHead().insertRow(), body = table.createTBody();
  const lines = cells.map((texts, k) => {
    const line = element(body, "tr", "", rows[k].knows === "true state" ? "reference" : "");
    for (const text of texts) element(line, "td", text);
    return [rows[k], line];
  });
  header.forEach((title, column) => {
    const heading = element(head, "th");
    element(heading, "button", title).onclick = () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      for (const other of head.cells) other.ariaSort = null;
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
      lines.sort(([first], [second]) => {
        const [a, b] = [first[keys[column]], second[keys[column]]];
        return (a === null) - (b === null) || sign * (a < b ? -1 : Number(a > b));
      });
      body.append(...lines.map(([, line]) => line));
    };
  });
}

function drawFront(rows) {
  const cost = byId("cost"), key = cost.value;
  const placed = rows.filter((row) => row[key] > 0 && row.loss > 0).sort((a, b) => a[key] - b[key]);
  const front = [];
  for (const row of placed)
    if (row.rank && (!front.length || row.loss < front.at(-1)[1])) front.push([row[key], row.loss]);
  const dots = placed.map((row) => ({
    name: row.agent, colour: row.colour, dot: [row[key], row.loss],
    points: [row.loss_low, row.loss_high].map((end) => [row[key], end ?? row.loss]),
  }));
  const series = [{ name: "the best for its cost", colour: "#98a2ad", points: front, stepped: "post", dashed: true }, ...dots];
  chart(emptied("front"), series, { xLabel: cost.selectedOptions[0].textContent, yLabel: scoreName(rows), xLog: true, yLog: true, xMargin: 0.15 });
}

function drawLearning(rows) {
  const parent = emptied("learning");
  const curves = rows.flatMap((row) => row.curves.map((curve) => ({ name: row.agent, colour: row.colour, points: curve.slice(1) })));
  if (!curves.length) return element(parent, "p", "No learned agent has a curve here.", "note");
  const last = Math.max(...curves.flatMap((curve) => curve.points.map(([steps]) => steps)));
  const levels = rows.filter((row) => row.box.checked && !row.curves.length)
    .map((row) => ({ name: row.agent, colour: row.colour, dashed: true, points: [[0, row.loss], [last, row.loss]] }));
  chart(parent, [...levels, ...curves], { xLabel: "training steps", yLabel: scoreName(rows), yLog: true });
  element(parent, "p", "A curve is one training seed on validation episodes. A dashed line is a ticked agent on the test episodes, which are other draws.", "note");
}

function drawTrajectories(rows) {
  const parent = emptied("trajectories"), shown = rows.filter((row) => row.box.checked && row.trajectory);
  if (!shown.length) return;
  const line = (row, key, k) => row.trajectory.times.map((time, step) => [time, row.trajectory[key][k][step]]);
  const longest = shown.reduce((a, b) => (b.trajectory.times.length > a.trajectory.times.length ? b : a));
  for (const [key, label, stepped] of [["outputs", "output", "none"], ["inputs", "input", "pre"]])
    longest.trajectory[key].forEach((_, k, all) => {
      const series = shown.map((row) => ({ name: row.agent, colour: row.colour, stepped, points: line(row, key, k) }));
      if (key === "outputs") series.push({ name: "setpoint", colour: "#000", dashed: true, stepped: "post", points: line(longest, "setpoints", k) });
      chart(element(parent, "div"), series, { xLabel: "time", yLabel: all.length > 1 ? `${label} ${k + 1}` : label });
    });
}

function choices(select, names) {
  const chosen = select.value;
  select.replaceChildren(...[...new Set(names)].map((name) => new Option(name, name, false, name === chosen)));
}

function show() {
  const own = content.sections.filter((section) => section.plant === byId("plant").value);
  choices(byId("scenario"), own.map((section) => section.scenario));
  const section = own.find((candidate) => candidate.scenario === byId("scenario").value);
  if (!section) return;
  sortableTable(emptied("standings"), section.table, section.rows, section.keys);
  const errors = emptied("errors"), legend = emptied("legend");
  for (const row of section.rows) if (row.error) element(errors, "p", `${row.agent} failed: ${row.error}`);
  const rows = section.rows.filter((row) => !row.error).map((row, k) => {
    const label = element(legend, "label"), box = element(label, "input"), colour = COLOURS[k % COLOURS.length];
    Object.assign(box, { type: "checkbox", checked: k < SHOWN_AT_FIRST || row.agent === "pi" });
    element(label, "span", row.agent).style.color = colour;
    return { ...row, box, colour };
  });
  const redraw = () => [drawFront, drawLearning, drawTrajectories].forEach((draw) => draw(rows));
  legend.onchange = byId("cost").onchange = redraw;
  redraw();
  const overall = emptied("overall");
  for (const group of content.overall.filter((candidate) => candidate.scenario === section.scenario)) {
    element(overall, "h3", `${group.plants.length} plants: ${group.plants.join(", ")}`);
    sortableTable(element(overall, "div", "", "scroll"), group.table, group.rows, OVERALL_KEYS);
  }
}

choices(byId("plant"), content.sections.map((section) => section.plant));
byId("plant").onchange = byId("scenario").onchange = show;
byId("machines").textContent = `Times are from: ${content.machines.join("; ")}.`;
show();
