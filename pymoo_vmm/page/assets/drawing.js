// What the pictures share: colours, and Plotly's layout and axes.

const INK = "#1b2433";
const FADED = "#d3d9e2";
// Viridis without its palest end, and the palette of Okabe and Ito. Both suit colour blindness.
const RAMP = ["#482878", "#355f8d", "#21918c", "#44bf70", "#a8cf1c"];
const PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a68c7", "#7f7f7f"];
const PIN_COLOURS = ["#d55e00", "#c2258a", "#0b62b8"];

// With more designs than this, points and lines are drawn finer.
const MOST_POINTS = 1000;
const crowded = allRows.length > MOST_POINTS;

const pluck = (values, rows) => rows.map((row) => values[row]);
const direction = (column) => (column.sign > 0 ? "lower is better" : "higher is better");

function draw(id, traces, layout) {
  const { clientWidth: width, clientHeight: height } = byId(id);
  const common = {
    width,
    height,
    margin: { l: 56, r: 10, t: 10, b: 44 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#5d697c" },
    hoverlabel: { bgcolor: "#fff", bordercolor: "#c6ceda", font: { color: INK }, align: "left" },
    hovermode: "closest",
    dragmode: false,
    showlegend: false,
  };
  const config = { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false };
  return Plotly.react(id, traces, { ...common, ...layout }, config);
}

function axis(title, more = {}) {
  return {
    title: { text: plotText(title), font: { color: INK }, standoff: 8 },
    gridcolor: "#edf0f4",
    linecolor: "#c6ceda",
    showline: true,
    zeroline: false,
    automargin: true,
    exponentformat: "e",
    minexponent: 5,
    ...more,
  };
}

const hasPalette = (column) => column.options && column.options.length <= PALETTE.length;

// The ramp in small steps. Designs of one shade are drawn together, which is faster.
const SHADES = Array.from({ length: 25 }, (_, step) => {
  const position = (step / 24) * (RAMP.length - 1);
  const share = position % 1;
  const channel = (colour, start) => parseInt(colour.slice(start, start + 2), 16);
  const mixed = (start) =>
    (1 - share) * channel(RAMP[Math.floor(position)], start) + share * channel(RAMP[Math.ceil(position)], start);
  return `rgb(${[1, 3, 5].map(mixed).map(Math.round)})`;
});

function colourOf(row) {
  const { numbers, least, span, varies } = state.colour;
  if (hasPalette(state.colour)) return PALETTE[numbers[row]];
  return SHADES[Math.round((SHADES.length - 1) * (varies ? (numbers[row] - least) / span : 0.5))] ?? FADED;
}

/** Return the pinned designs and the chosen one, each with the colour that marks it. */
function marked() {
  const pins = state.pins.map((row, slot) => ({ row, colour: PIN_COLOURS[slot] }));
  const chosen = state.pins.includes(state.chosen) ? [] : [{ row: state.chosen, colour: INK }];
  return [...pins, ...chosen].filter(({ row }) => row !== null);
}

/** Fill a menu with columns, and return a function that gives the selected one. */
function menu(id, choices, first, onchange) {
  const select = fill(byId(id), choices.map((column) => element("option", {}, column.name)));
  select.selectedIndex = choices.indexOf(first);
  select.onchange = onchange;
  return () => choices[select.selectedIndex];
}
