// Small SVG charts, drawn at their true size so that their text is legible on a phone.
const LEFT = 58, RIGHT = 20, TOP = 10, BOTTOM = 40, GRID = "#e6eaee";

function shape(parent, tag, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  parent.append(node);
  return node;
}

function tickText(value) {
  const size = Math.abs(value), short = (divisor) => Number((value / divisor).toPrecision(4));
  if (size < 1e-30) return "0";
  if (size >= 1e6 && size < 1e9) return `${short(1e6)} M`;
  if (size >= 1e4 && size < 1e6) return `${short(1e3)} k`;
  return size >= 1e-3 && size < 1e4 ? String(short(1)) : Number(value.toPrecision(3)).toExponential().replace("+", "");
}

// It has at most about `most` ticks.
function axis(values, isLog, from, to, margin, most) {
  const warp = isLog ? Math.log10 : (value) => value;
  const warped = values.map(warp).filter(Number.isFinite);
  let low = Math.min(...warped), high = Math.max(...warped);
  const room = high - low > 1e-9 * Math.abs(high) ? (high - low) * margin : 0.5;
  [low, high] = [low - room, high + room];
  const ticks = [];
  if (isLog && high - low > 0.5) {
    const digits = [[1, 1.5, 2, 3, 4, 5, 7], [1, 2, 3, 5], [1, 2, 5], [1, 3]].find(({ length }) => length * (high - low) <= most + 1) ?? [1];
    for (let power = Math.floor(low); power <= high; power += Math.ceil((high - low) / most))
      for (const digit of digits) ticks.push(digit * 10 ** power);
  } else {
    const [first, last] = isLog ? [10 ** low, 10 ** high] : [low, high];
    const unit = 10 ** Math.floor(Math.log10((last - first) / most));
    const step = unit * ([1, 2, 5].find((digit) => (last - first) / (digit * unit) <= most) ?? 10);
    for (let k = Math.ceil(first / step); k * step <= last; k++) ticks.push(k * step);
  }
  const place = (value) => from + ((warp(value) - low) / (high - low)) * (to - from);
  return { place, ticks: ticks.filter((tick) => warp(tick) >= low && warp(tick) <= high).map((tick) => [tick, tickText(tick)]) };
}

function drawLine(svg, placed, line) {
  const joins = { post: ([a, b]) => `H${a}V${b}`, pre: ([a, b]) => `V${b}H${a}`, none: (point) => `L${point}` };
  const d = `M${placed[0]}` + placed.slice(1).map(joins[line.stepped ?? "none"]).join("");
  const style = { d, fill: "none", stroke: line.colour, "stroke-width": 1.5, "stroke-dasharray": line.dashes ?? "none" };
  shape(shape(svg, "path", style), "title", {}, line.name ?? "");
}

// Each goes to the nearest free place beside its point.
function drawLabels(svg, labels, width, height) {
  const taken = labels.map(({ at: [x, y] }) => [x - 4, x + 4, y]);
  for (const { at: [x, y], name, colour } of labels) {
    const size = 6.6 * Math.min(name.length, 32);
    const places = [0, -13, 13, -26, 26, -39, 39].flatMap((rise) => [x + 7, x - 7 - size].map((left) => [left, left + size, y + rise]));
    const fits = ([left, right, middle]) => left > LEFT && right < width && middle > TOP && middle < height - BOTTOM - 5;
    const isFree = ([left, right, middle]) => !taken.some(([a, b, c]) => left < b && a < right && Math.abs(middle - c) < 11);
    const place = places.filter(fits).find(isFree);
    if (!place) continue; // Pointing at the line or the dot still names it.
    taken.push(place);
    const text = name.length > 32 ? `${name.slice(0, 31)}…` : name;
    const side = place[0] > x ? { x: place[0] } : { x: place[1], "text-anchor": "end" };
    shape(svg, "text", { ...side, y: place[2] + 4, fill: colour, stroke: "#fff", "stroke-width": 3, "paint-order": "stroke" }, text);
  }
}

// A series has `points` and a `colour`. It may have `dashes`, be `stepped` ("pre" or "post"), and have
// `marks` (points), a `label` (the point at which its `name` is written) or no line (`hidden`).
// `xTicks` may replace the [value, text] pairs of the x axis.
function chart(parent, series, { xLabel, yLabel, xLog = false, yLog = false, xMargin = 0.01, height = 250, xTicks = (ticks) => ticks }) {
  const points = series.flatMap((line) => line.points), width = parent.clientWidth, floor = height - BOTTOM;
  if (!points.length) return;
  const x = axis(points.map((point) => point[0]), xLog, LEFT, width - RIGHT, xMargin, Math.max(3, width / 75));
  const y = axis(points.map((point) => point[1]), yLog, floor, TOP, 0.07, Math.max(3, height / 40));
  const svg = shape(parent, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${yLabel} against ${xLabel}` });
  for (const [tick, text] of xTicks(x.ticks)) {
    shape(svg, "line", { x1: x.place(tick), x2: x.place(tick), y1: TOP, y2: floor, stroke: GRID });
    shape(svg, "text", { x: x.place(tick), y: floor + 16, "text-anchor": "middle" }, text);
  }
  for (const [tick, text] of y.ticks) {
    shape(svg, "line", { x1: LEFT, x2: width - RIGHT, y1: y.place(tick), y2: y.place(tick), stroke: GRID });
    shape(svg, "text", { x: LEFT - 5, y: y.place(tick) + 4, "text-anchor": "end" }, text);
  }
  shape(svg, "text", { x: (LEFT + width) / 2, y: height - 6, "text-anchor": "middle" }, xLabel);
  shape(svg, "text", { transform: `translate(11 ${floor / 2 + TOP}) rotate(-90)`, "text-anchor": "middle" }, yLabel);
  const placed = (own) => own.map(([a, b]) => [x.place(a), y.place(b)]).filter((point) => point.every(Number.isFinite));
  for (const line of series) {
    if (!line.hidden && placed(line.points).length) drawLine(svg, placed(line.points), line);
    for (const [cx, cy] of placed(line.marks ?? [])) shape(shape(svg, "circle", { cx, cy, r: 3.5, fill: line.markColour ?? line.colour }), "title", {}, line.name ?? "");
  }
  drawLabels(svg, series.flatMap((line) => placed(line.label ? [line.label] : []).map((at) => ({ ...line, at }))), width, height);
}
