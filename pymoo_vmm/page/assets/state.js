// The data, what the reader has chosen, and which designs are within the limits.
//
// `report` fills DATA with:
//   problem, algorithm, evaluations, seconds, message   what was run
//   columns    those of `to_frame`, each a `Column` of decision/_columns.py, with a value a design,
//              and `whole` if it holds integers
//   empty      whether no design is feasible; the columns then hold the nearest miss, if any
//   weights    for each design the weights of its objectives; NaN unless it has converged
//   progress   see progress.js

/** Return the least and the greatest of the finite values. */
function extentOf(values) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return [0, 0];
  return [finite.reduce((a, b) => Math.min(a, b)), finite.reduce((a, b) => Math.max(a, b))];
}

/** Return the median size of the values, which a penalty of 1e20 among them does not move. */
const median = (values) => Float64Array.from(values, Math.abs).sort()[values.length >> 1];

const alphabetical = new Intl.Collator("en", { numeric: true }).compare;

/** Add to a column what the views need. Text is drawn and sorted by the number of its option. */
function described(column) {
  const { values, role } = column;
  const options = typeof values[0] === "string" && [...new Set(values)].sort(alphabetical);
  const codes = options && new Map(options.map((option, code) => [option, code]));
  const numbers = options ? values.map((value) => codes.get(value)) : values;
  const [least, most] = extentOf(numbers);
  const size = Math.max(Math.abs(least), Math.abs(most));
  const constraint = role.endsWith("equality") && !DATA.empty;
  // Differences below this are the solver's tolerance, and would show as false detail.
  const negligible = constraint ? 1e-6 * column.scale : 1e-9 * (role === "objective" ? median(numbers) : size);
  const varies = most - least > 100 * negligible;
  const span = varies ? most - least : Math.max(size, 100 * negligible) || 1;
  const digits = 4 + Math.min(5, Math.max(0, Math.floor(Math.log10(size / span))));
  const margin = (varies ? 0.04 : 0.5) * span;
  const range = [least - margin, most + margin];
  return { ...column, options, numbers, least, most, span, range, varies, digits, negligible };
}

const columns = DATA.columns.map(described);
const having = (...roles) => columns.filter((column) => roles.includes(column.role));
const objectives = having("objective");
const variables = having("variable");
const constraints = having("inequality", "equality");
const [statuses] = having("status");
const quantities = [...objectives, ...variables, ...constraints, ...having("status")];
const allRows = DATA.empty ? [] : objectives[0].values.map((_, row) => row);
const noisy = columns.some((column) => column.errors);

const MOST_PINS = 3;

const state = {
  limits: new Map(), // by column: { low, high }, or { allowed }, a set of the numbers of options
  rows: allRows, // the designs within the limits
  chosen: null,
  pins: new Array(MOST_PINS).fill(null), // a design keeps its slot, and so its colour
  colour: null,
};

const listeners = [];

/** Call `draw` now, and whenever one of the topics changes: limits, choice, colour or size. */
function on(topics, draw) {
  draw();
  listeners.push({ topics: topics.split(" "), draw });
}

const stale = new Set();

/** Redraw what depends on a topic. Changes within one frame cost one drawing. */
function changed(topic) {
  if (!stale.size) {
    requestAnimationFrame(() => {
      const due = listeners.filter(({ topics }) => topics.some((each) => stale.has(each)));
      stale.clear();
      due.forEach(({ draw }) => draw());
    });
  }
  stale.add(topic);
}

function within(column, { allowed, low, high }, row) {
  const number = column.numbers[row];
  return allowed ? allowed.has(number) : low <= number && number <= high;
}

/** Set the limit of a column. One that is missing or open is removed. */
function setLimit(column, limit) {
  const open = limit?.allowed
    ? limit.allowed.size === column.options.length
    : !limit || (limit.low === -Infinity && limit.high === Infinity);
  if (open) state.limits.delete(column);
  else state.limits.set(column, limit);
  const limits = [...state.limits];
  state.rows = allRows.filter((row) => limits.every(([each, its]) => within(each, its, row)));
  changed("limits");
}

/** Set a limit from a dragged interval. It is rounded, so that the number shown is the one used. */
function setBrush(column, low, high) {
  if (column.options) {
    const codes = [...column.options.keys()].filter((code) => low <= code && code <= high);
    return setLimit(column, { allowed: new Set(codes) });
  }
  const unit = column.whole ? 1 : 10 ** Math.floor(Math.log10((high - low) / 100));
  const round = (value, toward) => Number((toward(value / unit) * unit).toPrecision(12));
  setLimit(column, {
    low: low < column.least ? -Infinity : round(low, Math.ceil),
    high: high > column.most ? Infinity : round(high, Math.floor),
  });
}

function choose(row) {
  state.chosen = row;
  changed("choice");
}

function togglePin(row) {
  const pinned = state.pins.includes(row);
  state.pins[state.pins.indexOf(pinned ? row : null)] = pinned ? null : row;
  changed("choice");
}

/** Return the design whose worst objective, on the scale of the front, is best. */
function balanced() {
  const excess = (f, row) => (f.sign > 0 ? f.values[row] - f.least : f.most - f.values[row]) / f.span;
  const worst = allRows.map((row) => Math.max(...objectives.map((f) => excess(f, row))));
  return worst.indexOf(extentOf(worst)[0]);
}
