// Tables and controls. All text goes in through textContent, so users' names stay text.
const content = JSON.parse(document.getElementById("content").textContent);
// The agents that are most often drawn together have the colours that differ most.
const COLOURS = {
  nmpc: "#1f6fb0", dpc: "#c75a00", pid: "#23802e", sac: "#b8337f", ppo: "#7d4fb5", imitation: "#7d4e42", "fd-mpc": "#08808c",
  dmc: "#8f6b00", pi: "#c62828", cbmpc: "#12356b", mmpc: "#7a1230", hold: "#222222", oracle: "#8a939c",
};
const OTHER_COLOURS = ["#45247a", "#b05a7a", "#3b3b58", "#5c6bc0", "#8a3b00", "#005f99", "#ad4f4f", "#56616b", "#9c27b0", "#6d1b4b"];
const TEXT_COLUMNS = ["Rank", "Agent", "Knows", "Worst plant", "Training", "Constraint"];
const INTERVAL_COLUMNS = ["95 % interval", "On plants like them"];

const AGENTS = new Map(content.agents);

// By its name alone, so that it is the same on every page.
function colourOf(agent) {
  if (Object.hasOwn(COLOURS, agent)) return COLOURS[agent];
  const known = content.builtIn.filter((name) => !Object.hasOwn(COLOURS, name)).indexOf(agent);
  const hash = [...agent].reduce((sum, sign) => (31 * sum + sign.codePointAt(0)) % 9973, 0);
  return OTHER_COLOURS[(known < 0 ? hash : known) % OTHER_COLOURS.length];
}

const figure = (value) => (value >= 1e4 ? value.toExponential(0).replace("+", "") : value >= 100 ? value.toFixed(0) : value.toPrecision(3));

function element(parent, tag, text = "", properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }, properties));
}

const note = (parent, text) => element(parent, "p", text, { className: "note" });
const warn = (parent, text) => element(parent, "p", text, { className: "error", role: "alert" });

function save(text, type, name) {
  const href = URL.createObjectURL(new Blob([text], { type }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

const saveButton = (parent, id, text, onclick) => element(parent, "button", text, { className: "save", id: `save-${id}`, onclick });
const fileName = (what, ending) => `${[chosen("plant"), chosen("scenario") ?? content.scenarios[0].name, what].filter(Boolean).join("-")}.${ending}`;

// The table in its present order. A figure is a plain number, and text that a spreadsheet would take for a formula gets an apostrophe.
function asCsv(table) {
  const quoted = (text) => `"${(/^(\s*[=+\-@]|[\t\r])/.test(text) ? "'" : "") + text.replaceAll('"', '""')}"`;
  const lines = [...table.rows].map((row) => `${[...row.cells].map((cell) => cell.dataset.value ?? quoted(cell.textContent))}\r\n`);
  return `\ufeff${lines.join("")}`;
}

// A table that scrolls sideways by itself, by the arrow keys too, where the screen is narrow.
function scrollingTable(parent, id, label) {
  const region = element(parent, "div", "", { className: "scroll", id, tabIndex: 0, role: "region", ariaLabel: label });
  const table = element(region, "table");
  saveButton(parent, id, "Save as CSV", () => save(asCsv(table), "text/csv", fileName(id, "csv")));
  return table;
}

// A select for one choice of the address. `options` are [value, text] pairs, and the first is the default.
// Choosing also makes the `other` changes.
function selector(parent, label, name, options, other = {}) {
  const select = element(element(parent, "label", `${label} `), "select", "", { id: name });
  select.append(...options.map(([value, text]) => new Option(text, value, false, value === chosen(name))));
  select.onchange = () => (location.hash = addressWith({ ...other, [name]: select.value }));
  return select.value;
}

// With `values` to sort by, each heading is a button.
function dataTable(parent, id, label, { table: [header, ...lines], values, rows = [] }) {
  const table = scrollingTable(parent, id, label), head = table.createTHead().insertRow(), body = table.createTBody();
  const sorted = values ? header.indexOf(chosen("sort")) : -1, sign = chosen("order") === "down" ? -1 : 1;
  const kind = (column) => ({ className: header[column] === "Agent" ? "text name" : TEXT_COLUMNS.includes(header[column]) ? "text" : "" });
  header.forEach((title, column) => {
    const heading = element(head, "th", values ? "" : title, { scope: "col", title: content.columns[title] ?? "", ...kind(column) });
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
    lines[k].forEach((text, column) => {
      const cell = element(line, "td", text, kind(column)), about = header[column] === "Agent" && AGENTS.get(text);
      const isFigure = typeof values?.[k][column] === "number" && ![...TEXT_COLUMNS, ...INTERVAL_COLUMNS].includes(header[column]);
      if (isFigure) cell.dataset.value = values[k][column];
      if (about) cell.title = about;
      if (about && about.startsWith("learned")) cell.classList.add("learned");
      // An interval may go to a line of its own.
      const [, value, interval] = text.match(/^([\d.,]+ )(\(.*\))$/) ?? [];
      if (interval && !about) {
        cell.textContent = value;
        element(cell, "small", interval);
      }
    });
  }
}
