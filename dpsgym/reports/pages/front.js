// Loss against compute, for one plant or across plants.
const COSTS = [["operations", "operations per step"], ["seconds", "seconds per step"]];

function drawFront(parent, rows, reference) {
  const heading = element(parent, "div", "", { className: "heading" });
  element(heading, "h2", "Loss against compute");
  const key = selector(heading, "Cost", "cost", COSTS), scored = rows.filter((row) => row.ratio > 0);
  const counted = scored.filter((row) => row[key] > 0).sort((a, b) => a[key] - b[key]);
  // An agent with no count stands apart, to the left of all the others.
  const least = counted[0]?.[key] ?? 100, apart = least / Math.max(30, (counted.at(-1)?.[key] / least || 1) ** 0.35);
  // One that is far worse than most would squeeze the rest, so it stands at the top with its figure.
  const middle = scored.map((row) => row.ratio).sort((a, b) => a - b)[scored.length >> 1];
  const near = scored.filter((row) => row.ratio < 5 * middle), highest = Math.max(...near.map((row) => row.high));
  const top = highest * Math.max(1.01, (highest / Math.min(...near.map((row) => row.low))) ** 0.12);
  const front = [];
  for (const row of counted)
    if (row.rank && near.includes(row) && (!front.length || row.ratio < front.at(-1)[1])) front.push([row[key], row.ratio]);
  const dots = scored.map((row) => {
    const cost = row[key] > 0 ? row[key] : apart, isNear = near.includes(row), at = [cost, isNear ? row.ratio : top];
    const name = `${isNear ? "" : "↑ "}${figure(row.ratio)} ${row.agent}`;
    return { name, colour: colourOf(row.agent), marks: [at], label: at, points: isNear ? [[cost, row.low], [cost, row.high]] : [at] };
  });
  const xTicks = (ticks) =>
    counted.length < scored.length ? [[apart, "no count"], ...ticks.filter(([tick]) => counted.length && tick > least / 2)] : ticks;
  const series = [{ name: "the best for its cost", colour: "#98a2ad", points: front, stepped: "post", dashes: "5 4" }, ...dots];
  const labels = { xLabel: COSTS.find(([name]) => name === key)[1], yLabel: `loss over ${reference}'s` };
  chart(element(parent, "div", "", { id: "front" }), series, { ...labels, xLog: true, yLog: true, xMargin: 0.1, height: 330, xTicks });
  note(parent, `A bar is the 95 % interval of the ratio, paired with ${reference} episode by episode. The dashed line joins the agents that no cheaper one beats, and ↑ is off the scale.`);
}
