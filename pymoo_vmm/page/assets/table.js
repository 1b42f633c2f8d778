// The sortable table of the designs within the limits, and its download.

const PAGE_ROWS = 12;
const MOST_OF_A_KIND = 40; // variables or constraints on screen; the CSV has all

const numbering = { name: "Design", numbers: allRows };
const order = { by: numbering, sign: 1, page: 0 };
const tableColumns = [objectives, variables, constraints, having("status")]
  .flatMap((kind) => kind.slice(0, MOST_OF_A_KIND));

function sortedRows() {
  const { numbers } = order.by;
  const missing = (row) => Number.isNaN(numbers[row]);
  return [...state.rows].sort((a, b) => missing(a) - missing(b) || order.sign * (numbers[a] - numbers[b]));
}

function tableHeading(column) {
  const onclick = () => {
    Object.assign(order, { by: column, sign: order.by === column ? -order.sign : 1, page: 0 });
    showTable();
    byId("table").querySelector("[aria-sort] button").focus();
  };
  const sorted = order.by === column && (order.sign > 0 ? "ascending" : "descending");
  const attributes = { scope: "col", "aria-sort": sorted, class: column.options && "words", title: column.name };
  return element("th", attributes, element("button", { onclick }, column.name));
}

function tableRow(row) {
  const onclick = () => {
    choose(row);
    // On a phone the design's card is above the table, and out of sight.
    if (getComputedStyle(byId("design")).position === "static") byId("design").scrollIntoView();
  };
  const slot = state.pins.indexOf(row);
  const name = element("button", { "aria-label": `Design ${row + 1}` }, `${row + 1} `, slot >= 0 && dot(PIN_COLOURS[slot]));
  const cell = (column) => element("td", { class: column.options && "words" }, valueAndError(column, row));
  const attributes = { onclick, class: row === state.chosen && "chosen" };
  return element("tr", attributes, element("th", { scope: "row" }, name), tableColumns.map(cell));
}

function showTable() {
  const rows = sortedRows();
  const first = order.page * PAGE_ROWS;
  const shown = rows.slice(first, first + PAGE_ROWS);
  const focused = byId("table").querySelector("tbody :focus");
  fill(
    byId("table"),
    element("thead", {}, element("tr", {}, [numbering, ...tableColumns].map(tableHeading))),
    element("tbody", {}, shown.map(tableRow)),
  );
  if (focused) byId("table").querySelector(".chosen button")?.focus({ preventScroll: true });
  const place = `${grouped(first + 1)}–${grouped(first + shown.length)} of ${grouped(rows.length)}`;
  fill(byId("rows"), rows.length ? place : "No design is within the limits");
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + PAGE_ROWS >= rows.length;
}

/** Save the designs within the limits, in the table's order, with all columns and digits. */
function download() {
  const lines = [
    ["design", ...columns.map((column) => column.name)],
    ...sortedRows().map((row) => [row + 1, ...columns.map((column) => column.values[row])]),
  ];
  // The byte order mark tells Excel that the file is UTF-8.
  const text = `\ufeff${lines.map((line) => `${line.map(csvCell).join(",")}\r\n`).join("")}`;
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  element("a", { href, download: "designs.csv" }).click();
}

function setUpTable() {
  const turnTo = (page) => {
    order.page = page;
    showTable();
  };
  byId("previous").onclick = () => turnTo(order.page - 1);
  byId("next").onclick = () => turnTo(order.page + 1);
  byId("download").onclick = download;
  const left = quantities.length - tableColumns.length;
  fill(byId("table-hint"), "Click a heading to sort, or a row to read about it.",
    constraints.length && " A constraint is at its limit at 0.",
    left && ` The CSV has ${counted(left, "more column")}.`);
  on("limits", () => turnTo(0));
  on("choice", showTable);
}
