// Loss against compute, for one plant or across plants.
const COSTS = [["operations", "operations per step"], ["seconds", "seconds per step"]];

function drawFront(parent, rows, reference) {
  const heading = element(parent, "div", "", { className: "heading" });
  element(heading, "h2", "Loss against compute");
  const key = selector(heading, "Cost", "cost", COSTS), scored = rows.filter((row) => row.ratio > 0);
  const counted = scored.filter((row) => row[key] > 0).sort((a, b) => a[key] - b[key]);
  // An agent with no count stands apart, to the left of all the others.
  const least = counted[0]?.[key] ?? 100, apart = least / Math.max(30, (counted.at(-1)?.[key] / least || 1) ** 0.35);
  // An agent that is far worse than most would squeeze the rest, so it is named under the chart.
  const middle = scored.map((row) => row.ratio).sort((a, b) => a - b)[scored.length >> 1];
  const near = scored.filter((row) => row.ratio < 5 * middle), far = scored.filter((row) => !near.includes(row));
  const nameOf = (row) => `${figure(row.ratio)} ${row.agent}`, isClaimed = (row) => row.claimed && key === "operations";
  const front = [];
  for (const row of counted)
    if (row.rank && near.includes(row) && !isClaimed(row) && (!front.length || row.ratio < front.at(-1)[1])) front.push([row[key], row.ratio]);
  const dots = near.map((row) => {
    const cost = row[key] > 0 ? row[key] : apart, at = [cost, row.ratio], name = nameOf(row) + (isClaimed(row) ? " (claimed)" : "");
    return { name, colour: colourOf(row.agent), marks: [at], label: at, points: [[cost, row.low], [cost, row.high]] };
  });
  const xTicks = (ticks) =>
    counted.length < scored.length ? [[apart, "no count"], ...ticks.filter(([tick]) => counted.length && tick > least / 2)] : ticks;
  const series = [{ name: "the best for its cost", colour: "#98a2ad", points: front, stepped: "post", dashes: "5 4" }, ...dots];
  const labels = { xLabel: COSTS.find(([name]) => name === key)[1], yLabel: `loss over that of ${reference}` };
  chart(element(parent, "div", "", { id: "front" }), series, { ...labels, xLog: true, yLog: true, xMargin: 0.1, height: 330, xTicks });
  note(parent, `A bar is the 95 % interval of the ratio, paired with ${reference} episode by episode. The dashed line joins the agents that no cheaper one beats.`);
  if (far.length) note(parent, `Too high to draw: ${far.map(nameOf).join(", ")}.`).id = "too-high";
}
