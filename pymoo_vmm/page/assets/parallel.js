// Parallel coordinates: lines on a canvas, under axes that take drags.
//
// Plotly's own need WebGL. Without a graphics card, as on a remote desktop, they take seconds for
// each change to some thousand lines, or do not show at all.

const MOST_AXES = 30;
// Pixels: the margins, the length of an axis, and how near a click must be to a line.
const [LEFT, RIGHT, AXIS_LENGTH, REACH] = [48, 52, 240, 8];
// The pixels between axes that numbers, options and a level name need, and those of a letter.
const [NUMBER_ROOM, OPTION_ROOM, NAME_ROOM, LETTER_ROOM] = [44, 66, 90, 8];

const parallel = { axes: [], spacing: 0 };

const acrossAt = (place) => LEFT + place * parallel.spacing;
const downAt = ({ range: [bottom, top] }, number) => (AXIS_LENGTH * (top - number)) / (top - bottom);
const numberAt = ({ range: [bottom, top] }, down) => top - ((top - bottom) * down) / AXIS_LENGTH;

/** Return the ticks of an axis, as pairs of a number and its text. */
function parallelTicks(column) {
  if (column.options) {
    const stride = Math.ceil(column.options.length / 18);
    return [...column.options.entries()].filter(([code]) => code % stride === 0);
  }
  if (!column.varies) return [[column.least, written(column, column.least)]];
  const power = 10 ** Math.floor(Math.log10(column.span / 5));
  const round = [1, 2, 5, 10].map((factor) => factor * power).find((size) => column.span / size <= 6);
  const step = column.whole ? Math.max(round, 1) : round;
  const [first, last] = [Math.ceil(column.range[0] / step), Math.floor(column.range[1] / step)];
  return Array.from({ length: last - first + 1 }, (_, count) => {
    const number = Number(((first + count) * step).toPrecision(12));
    return [number, (Math.abs(number) >= 1e6 ? number.toExponential() : String(number)).replace(/^-/, "−")];
  });
}

/** Return the limit of a column as intervals. */
function intervalsOf(column) {
  const limit = state.limits.get(column);
  if (limit?.allowed) return [...limit.allowed].map((code) => [code - 0.3, code + 0.3]);
  const slack = column.whole ? 0.3 : 0;
  return limit ? [[limit.low - slack, limit.high + slack]] : [];
}

function showBrushes(track, column, intervals) {
  fill(track, intervals.map((ends) => {
    const [bottom, top] = ends.map((end) => Math.min(Math.max(downAt(column, end), 0), AXIS_LENGTH));
    return element("i", { style: `top: ${top}px; height: ${Math.max(bottom - top, 2)}px` });
  }));
}

/** A drag along the axis sets its limit, or moves the one it starts in. A click removes it. */
function brushTrack(column) {
  const track = element("div", { class: "track" });
  const at = (event) => numberAt(column, event.clientY - track.getBoundingClientRect().top);
  track.onpointerdown = (press) => {
    if (press.button) return;
    const start = at(press);
    const { low, high } = state.limits.get(column) ?? {};
    const moving = low < start && start < high && Number.isFinite(high - low);
    const dragged = (event) => (moving
      ? [low, high].map((end) => end + at(event) - start)
      : [Math.min(start, at(event)), Math.max(start, at(event))]);
    track.setPointerCapture(press.pointerId);
    track.onpointermove = (event) => showBrushes(track, column, [dragged(event)]);
    track.onpointerup = (event) => {
      if (Math.abs(event.clientY - press.clientY) < 4) setLimit(column, null);
      else setBrush(column, ...dragged(event));
    };
    track.onlostpointercapture = () => {
      track.onpointermove = track.onpointerup = null;
      showBrushes(track, column, intervalsOf(column));
    };
  };
  showBrushes(track, column, intervalsOf(column));
  return track;
}

/** Lay out the objectives and variables. Any other column with a limit joins them. */
function showAxes() {
  const axes = [...new Set([...[...objectives, ...variables].slice(0, MOST_AXES), ...state.limits.keys()])];
  const room = axes.some((column) => column.options) ? OPTION_ROOM : NUMBER_ROOM;
  const frame = byId("parallel");
  frame.style.minWidth = `${LEFT + RIGHT + room * (axes.length - 1)}px`;
  const spacing = (frame.clientWidth - LEFT - RIGHT) / (axes.length - 1);
  Object.assign(parallel, { axes, spacing });

  const slanted = spacing < NAME_ROOM && axes.some(({ name }) => name.length * LETTER_ROOM > spacing);
  const width = slanted ? NAME_ROOM : Math.min(spacing - 6, 2 * LEFT);
  frame.classList.toggle("slanted", slanted);
  fill(byId("axes"), axes.map((column, place) =>
    element("div", { class: `axis ${column.role}`, style: `left: ${acrossAt(place)}px` },
      element("span", { class: "name", title: column.name, style: `width: ${width}px` }, column.name),
      parallelTicks(column).map(([number, text]) =>
        element("span", { class: "tick", title: text, style: `top: ${downAt(column, number)}px` }, text)),
      brushTrack(column))));

  const left = objectives.length + variables.length - MOST_AXES;
  fill(byId("parallel-hint"), "Drag along an axis to set a limit, and click the axis to remove it.",
    frame.clientWidth > frame.parentElement.clientWidth && " Scroll sideways for more axes.",
    left > 0 && ` Not shown: ${counted(left, "more variable")}. Type a limit for one to see it here.`);
}

/** Clear a canvas, and return a function that draws the line of a design on it. */
function pen(id) {
  const canvas = byId(id);
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = AXIS_LENGTH * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.lineJoin = "round";
  return (row, strokeStyle, lineWidth, globalAlpha = 1) => {
    Object.assign(context, { strokeStyle, lineWidth, globalAlpha }).beginPath();
    parallel.axes.forEach((column, place) => context.lineTo(acrossAt(place), downAt(column, column.numbers[row])));
    context.stroke();
  };
}

/** Draw the designs within the limits in colour, over the others in grey. */
function drawLines() {
  const line = pen("lines");
  const kept = new Set(state.rows);
  const width = crowded ? 1 / devicePixelRatio : 1.2; // lines of one pixel are much the fastest
  const opacity = (count) => Math.min(0.85, Math.max(0.12, 5 / Math.sqrt(count)));
  const others = allRows.filter((row) => !kept.has(row));
  const stride = Math.ceil(others.length / MOST_POINTS); // a sample shows where they run
  others.forEach((row, count) => count % stride || line(row, FADED, width, crowded ? 0.4 : 0.7));
  state.rows.forEach((row) => line(row, colourOf(row), width, opacity(kept.size)));
}

function markLines() {
  const line = pen("marks");
  for (const { row, colour } of marked()) {
    line(row, "#fff", 5);
    line(row, colour, 2.5);
  }
}

function chooseLine({ offsetX, offsetY }) {
  const position = (offsetX - LEFT) / parallel.spacing;
  const place = Math.floor(position);
  const ends = [parallel.axes[place], parallel.axes[place + 1]];
  if (!ends.every(Boolean)) return;
  const gaps = state.rows.map((row) => {
    const [from, to] = ends.map((column) => downAt(column, column.numbers[row]));
    return Math.abs(from + (position - place) * (to - from) - offsetY);
  });
  const [least] = extentOf(gaps);
  if (gaps.length && least < REACH) choose(state.rows[gaps.indexOf(least)]);
}

function setUpParallel() {
  byId("parallel").style.setProperty("--length", `${AXIS_LENGTH}px`);
  byId("marks").onclick = chooseLine;
  on("limits size", showAxes);
  on("limits colour size", drawLines);
  on("limits choice size", markLines);
}
