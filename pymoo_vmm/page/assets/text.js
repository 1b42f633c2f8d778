// Numbers and names as text. Whatever the user wrote goes through `element`, `plotText` or
// `csvCell`, so it never acts as markup or as a formula.

const byId = (id) => document.getElementById(id);

/** Make an element. Strings among the children become text nodes, and falsy ones are left out. */
function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[name] = value;
    else if (value === true) node.setAttribute(name, "");
    else if (value) node.setAttribute(name, value);
  }
  return fill(node, children);
}

/** Replace the children of a node. */
function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return node;
}

const bold = (text) => element("b", {}, text);
const small = (text) => element("small", {}, text);
const dot = (colour) => element("span", { class: "dot", style: `background: ${colour}` });

/** Shorten a name for Plotly, and escape it: Plotly reads tags and links in its labels. */
function plotText(text, most = 48) {
  const letters = [...text];
  const short = letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
  return short.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
}

/** A spreadsheet runs text that begins like a formula, unless an apostrophe comes first. */
function csvCell(value) {
  if (typeof value === "number") {
    return Number.isNaN(value) ? "" : String(value).replace("Infinity", "inf");
  }
  const safe = /^(\s*[=+\-@]|[\t\r])/.test(value) ? `'${value}` : value;
  return `"${safe.replace(/"/g, '""')}"`;
}

const grouped = (count) => count.toLocaleString("en-US");
const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;

/** Write a number to so many significant digits. */
function figure(value, digits = 3) {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "–" : value > 0 ? "∞" : "−∞";
  const size = Math.abs(value);
  let text = size >= 10 ** digits - 0.5 ? value.toFixed(0) : value.toPrecision(digits);
  if (size < 1e-4 || size >= 1e9) text = value.toExponential(digits - 1);
  return value === 0 ? "0" : text.replace(/^-/, "−");
}

/** Write a value of a column, with the digits that tell its designs apart. */
function written(column, value) {
  if (column.options) return value;
  if (column.whole) return String(value).replace("-", "−");
  return figure(Math.abs(value) < column.negligible ? 0 : value, column.digits);
}

/** Write the value of a design, and its standard error if it has one. */
function valueAndError(column, row) {
  const error = column.errors && small(` ± ${figure(column.errors[row], 2)}`);
  return [written(column, column.values[row]), error];
}

/** Read a typed number: `blank` if there is none, and NaN if it is something else. */
function parsed(text, blank) {
  const plain = text.trim().replace("−", "-");
  if (!plain) return blank;
  // A comma marks decimals, except in "1,200", which may be meant either way and is refused.
  return /^-?[1-9]\d{0,2},\d{3}$/.test(plain) ? NaN : Number(plain.replace(",", "."));
}
