// Small SVG charts. All text goes in through textContent, so users' names stay text.
const WIDTH = 560, HEIGHT = 300, LEFT = 62, RIGHT = 16, TOP = 12, BOTTOM = 42;

function shape(parent, tag, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  parent.append(node);
  return node;
}

function axis(values, isLog, from, to, margin) {
  const warp = isLog ? Math.log10 : (value) => value;
  const warped = values.map(warp).filter(Number.isFinite);
  let low = Math.min(...warped), high = Math.max(...warped);
  const room = (high - low) * margin || 0.5;
  [low, high] = [low - room, high + room];
  const ticks = [];
  if (isLog && high - low > 0.9) {
    for (let power = Math.floor(low); power <= high; power++)
      for (const digit of high - low > 2.5 ? [1] : [1, 2, 5]) ticks.push(digit * 10 ** power);
  } else {
    const [first, last] = isLog ? [10 ** low, 10 ** high] : [low, high];
    const unit = 10 ** Math.floor(Math.log10((last - first) / 6));
    const step = unit * [1, 2, 5, 10].find((digit) => (last - first) / (digit * unit) <= 7);
    for (let k = Math.ceil(first / step); k * step <= last; k++) ticks.push(k * step);
  }
  const place = (value) => from + ((warp(value) - low) / (high - low)) * (to - from);
  return { place, ticks: ticks.filter((tick) => warp(tick) >= low && warp(tick) <= high) };
}

function tickText(value) {
  const size = Math.abs(value);
  const isPlain = size < 1e-12 || (size >= 1e-3 && size < 1e4);
  return isPlain ? String(Number(value.toPrecision(4))) : Number(value.toPrecision(3)).toExponential().replace("+", "");
}

// A series is {points, colour, name} and may be dashed, stepped ("pre" or "post") or a labelled dot.
function chart(parent, series, { xLabel, yLabel, xLog = false, yLog = false, xMargin = 0.02 }) {
  const points = series.flatMap((line) => line.points);
  if (!points.length) return;
  const x = axis(points.map((point) => point[0]), xLog, LEFT, WIDTH - RIGHT, xMargin);
  const y = axis(points.map((point) => point[1]), yLog, HEIGHT - BOTTOM, TOP, 0.06);
  const svg = shape(parent, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${yLabel} against ${xLabel}` });
  for (const tick of x.ticks) {
    shape(svg, "line", { x1: x.place(tick), x2: x.place(tick), y1: TOP, y2: HEIGHT - BOTTOM, stroke: "#e6eaee" });
    shape(svg, "text", { x: x.place(tick), y: HEIGHT - BOTTOM + 16, "text-anchor": "middle" }, tickText(tick));
  }
  for (const tick of y.ticks) {
    shape(svg, "line", { x1: LEFT, x2: WIDTH - RIGHT, y1: y.place(tick), y2: y.place(tick), stroke: "#e6eaee" });
    shape(svg, "text", { x: LEFT - 5, y: y.place(tick) + 4, "text-anchor": "end" }, tickText(tick));
  }
  shape(svg, "text", { x: (LEFT + WIDTH) / 2, y: HEIGHT - 6, "text-anchor": "middle" }, xLabel);
  shape(svg, "text", { transform: `translate(12 ${(HEIGHT - BOTTOM) / 2}) rotate(-90)`, "text-anchor": "middle" }, yLabel);
  const labels = [];
  for (const line of series) {
    const placed = line.points.map(([a, b]) => [x.place(a), y.place(b)]).filter((point) => point.every(Number.isFinite));
    if (!placed.length) continue;
    const joins = { post: ([a, b]) => `H${a}V${b}`, pre: ([a, b]) => `V${b}H${a}`, none: (point) => `L${point}` };
    const d = `M${placed[0]}` + placed.slice(1).map(joins[line.stepped ?? "none"]).join("");
    const style = { d, fill: "none", stroke: line.colour, "stroke-width": 1.5, "stroke-dasharray": line.dashed ? "5 4" : "none" };
    shape(shape(svg, "path", style), "title", {}, line.name);
    if (line.dot) {
      const [cx, cy] = [x.place(line.dot[0]), y.place(line.dot[1])];
      let height = cy - 6;
      while (labels.some(([a, b]) => Math.abs(a - cx) < 70 && Math.abs(b - height) < 12)) height -= 12;
      labels.push([cx, height]);
      shape(svg, "circle", { cx, cy, r: 4, fill: line.colour });
      shape(svg, "text", { x: cx + 6, y: height, fill: line.colour }, line.name);
    }
  }
}
