// Tables and controls. All text goes in through textContent, so users' names stay text.
const content = JSON.parse(document.getElementById("content").textContent);
const COLOURS = [
  "#1f6fb0", "#c75a00", "#23802e", "#c62828", "#7d4fb5", "#7d4e42", "#b8337f", "#08808c", "#73730c", "#56616b",
  "#12356b", "#8a3b00", "#0f4d2a", "#7a1230", "#45247a", "#a06a00", "#5c6bc0", "#00695c", "#ad4f4f", "#222222",
];
const TEXT_COLUMNS = ["Rank", "Agent", "Knows", "Worst plant", "Training", "Constraint"];

const colourOf = (agent) => (agent === "oracle" ? "#8a939c" : COLOURS[content.agents.indexOf(agent) % COLOURS.length]);
const figure = (value) => (value >= 1e4 ? value.toExponential(0).replace("+", "") : value >= 100 ? value.toFixed(0) : value.toPrecision(3));

function element(parent, tag, text = "", properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }, properties));
}

const note = (parent, text) => element(parent, "p", text, { className: "note" });

// A table that scrolls sideways by itself, by the arrow keys too, where the screen is narrow.
function scrollingTable(parent, id, label) {
  const region = element(parent, "div", "", { className: "scroll", id, tabIndex: 0, role: "region", ariaLabel: label });
  return element(region, "table");
}

// A select for one choice of the address. `options` are [value, text] pairs, and the first is the default.
function selector(parent, label, name, options) {
  const select = element(element(parent, "label", `${label} `), "select", "", { id: name });
  select.append(...options.map(([value, text]) => new Option(text, value, false, value === chosen(name))));
  select.onchange = () => choose({ [name]: select.value });
  return select.value;
}

// With `values` to sort by, each heading is a button.
function dataTable(parent, id, label, { table: [header, ...lines], values, rows = [] }) {
  const table = scrollingTable(parent, id, label), head = table.createTHead().insertRow(), body = table.createTBody();
  const sorted = values ? header.indexOf(chosen("sort")) : -1, sign = chosen("order") === "down" ? -1 : 1;
  const kind = (column) => ({ className: header[column] === "Agent" ? "text name" : TEXT_COLUMNS.includes(header[column]) ? "text" : "" });
  header.forEach((title, column) => {
    const heading = element(head, "th", values ? "" : title, { scope: "col", ...kind(column) });
    if (column === sorted) heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const onclick = () => choose({ sort: title, order: column === sorted && sign > 0 ? "down" : null });
    if (values) element(heading, "button", title, { id: `${id}-${column}`, onclick });
  });
  const order = lines.map((_, k) => k);
  if (sorted >= 0)
    order.sort((first, second) => {
      const [a, b] = [values[first][sorted], values[second][sorted]];
      return (a === null) - (b === null) || sign * (a < b ? -1 : Number(a > b));
    });
  for (const k of order) {
    const line = element(body, "tr", "", { className: rows[k]?.own ? "own" : rows[k]?.rank === "" ? "reference" : "" });
    lines[k].forEach((text, column) => element(line, "td", text, kind(column)));
  }
}
