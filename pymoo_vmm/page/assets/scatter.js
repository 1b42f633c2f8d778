// The scatter plot: a click chooses a design, and a dragged box sets limits on both axes.

function hoverText(row, shown) {
  const line = (column) =>
    `${plotText(column.name, 30)}: ${plotText(written(column, column.values[row]), 30)}`;
  return [`<b>Design ${row + 1}</b>`, ...shown.map(line)].join("<br>");
}

function errorBars(column, rows) {
  if (!column.errors) return { visible: false };
  return { array: pluck(column.errors, rows), color: "#9aa5b5", thickness: 1, width: 0 };
}

/** Return a dashed line for each limit of a column, which is on the axis "x" or "y". */
function limitLines(column, along) {
  const across = along === "x" ? "y" : "x";
  const { low, high } = state.limits.get(column) ?? {};
  return [low, high].filter((end) => end > column.range[0] && end < column.range[1]).map((end) => ({
    type: "line",
    line: { color: "#0b62b8", width: 1, dash: "dot" },
    [`${along}0`]: end,
    [`${along}1`]: end,
    [`${across}ref`]: "paper",
    [`${across}0`]: 0,
    [`${across}1`]: 1,
  }));
}

/** Return a ring around each pinned design, and around the chosen one. */
function rings(x, y, zoomed) {
  return marked().filter(({ row }) => !zoomed || state.rows.includes(row)).map(({ row, colour }) => ({
    type: "circle",
    line: { color: colour, width: 2.5 },
    xsizemode: "pixel",
    ysizemode: "pixel",
    xanchor: x.numbers[row],
    yanchor: y.numbers[row],
    x0: -8,
    x1: 8,
    y0: -8,
    y1: 8,
  }));
}

const isZoomed = () => byId("zoom").checked && state.rows.length > 0;

function shapes(x, y) {
  return [...rings(x, y, isZoomed()), ...(isZoomed() ? [] : [...limitLines(x, "x"), ...limitLines(y, "y")])];
}

/** Return the ticks of options, or of a few whole numbers. Other columns get Plotly's own. */
function ticks({ options, whole, span }) {
  if (options) return { tickvals: [...options.keys()], ticktext: options.map((each) => plotText(each, 16)) };
  return whole && span <= 12 ? { dtick: 1 } : {};
}

function scatterAxis(column, zoomed) {
  const better = column.role === "objective" ? `  (${direction(column)})` : "";
  const result = axis(column.name, ticks(column));
  if (column.name.length < 24) result.title.text += `<span style="fill:#5d697c">${better}</span>`;
  const fitted = column.varies && (zoomed || column.errors);
  return { ...result, ...(fitted ? { autorange: true } : { range: [...column.range] }) };
}

function drawScatter(x, y) {
  const kept = new Set(state.rows);
  const size = crowded ? 5 : 8;
  const shown = [...new Set([x, y, state.colour])];
  const points = (rows, marker) =>
    ({ mode: "markers", x: pluck(x.numbers, rows), y: pluck(y.numbers, rows), marker, selectedpoints: null });
  const others = isZoomed() ? [] : allRows.filter((row) => !kept.has(row));
  const shades = new Map(state.rows.map((row) => [colourOf(row), []]));
  state.rows.forEach((row) => shades.get(colourOf(row)).push(row));
  const traces = [...shades].map(([color, rows]) => ({
    ...points(rows, { color, size, line: { color: "#fff", width: crowded ? 0 : 0.5 } }),
    customdata: rows,
    error_x: errorBars(x, rows),
    error_y: errorBars(y, rows),
    hovertext: rows.map((row) => hoverText(row, shown)),
    hoverinfo: "text",
  }));
  draw("scatter", [{ ...points(others, { color: FADED, size: size - 2 }), hoverinfo: "skip" }, ...traces], {
    xaxis: scatterAxis(x, isZoomed()),
    yaxis: scatterAxis(y, isZoomed()),
    shapes: shapes(x, y),
    dragmode: "select",
    selectdirection: "d",
    selections: [],
  });
}

function showLegend() {
  const column = state.colour;
  if (hasPalette(column)) {
    const entry = (option, code) => element("span", {}, dot(PALETTE[code]), option);
    return fill(byId("legend"), column.options.map(entry));
  }
  const ramp = element("span", { class: "ramp", style: `background: linear-gradient(90deg, ${RAMP})` });
  const end = (number) => written(column, column.options ? column.options[number] : number);
  fill(byId("legend"), element("span", {}, end(column.least), ramp, end(column.most)));
}

function setUpScatter() {
  const redraw = () => drawScatter(x(), y());
  const [across, up] = objectives.length > 1 ? objectives : [variables[0], objectives[0]];
  const x = menu("x", quantities, across, redraw);
  const y = menu("y", quantities, up, redraw);
  state.colour = objectives[2] ?? variables.find((v) => hasPalette(v) && v.varies) ?? objectives[0];
  const colour = menu("colour", quantities, state.colour, () => {
    state.colour = colour();
    changed("colour");
  });
  byId("zoom").onchange = redraw;
  fill(byId("scatter-hint"), "Click a design to read about it. Drag a box to set limits.",
    noisy && " Bars show one standard error, and limits apply to the estimates.");

  on("limits colour size", redraw);
  on("choice", () => Plotly.relayout("scatter", { shapes: shapes(x(), y()) }));
  on("colour", showLegend);
  byId("scatter").on("plotly_click", ({ points }) => choose(points[0].customdata));
  byId("scatter").on("plotly_selected", (selection) => {
    if (!selection?.range) return;
    setBrush(y(), ...extentOf(selection.range.y));
    setBrush(x(), ...extentOf(selection.range.x));
  });
}
