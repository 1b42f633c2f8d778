// The second view: how the front grew, and where the evaluations went.
//
// DATA.progress has, with objectives as the problem returns them:
//   steps            [evaluations, IGD+ to the final front, the front so far] at some moments
//   sources, states  those of every evaluation; empty if the algorithm keeps no log
//   cloud            [numbers, objectives] of a sample of the feasible evaluations

const { steps, sources, states, cloud } = DATA.progress;

// For each source of evaluations: its name, its colour, and what it does.
const SOURCES = {
  sample: ["First sample", "#7f7f7f", "designs spread over the bounds"],
  descent: ["Descents", "#0072b2", "steps that follow the gradients"],
  probe: ["Differences", "#56b4e9", "small changes that measure the gradients"],
  model: ["Model", "#009e73", "designs that a model of earlier evaluations proposed"],
  evolution: ["Evolution", "#e69f00", "offspring of good designs"],
  cma: ["CMA-ES", "#d55e00", "random steps that learn the shape of the problem"],
  replicate: ["Replicates", "#cc79a7", "repeats that average out the noise"],
  check: ["Checks", "#7a68c7", "tests of the gradients, and for noise"],
  user: ["Given", "#1b2433", "designs that the user supplied"],
};
const sourceOf = (name) => SOURCES[name] ?? [name, "#9aa5b5", ""];
const sourceNames = [...new Set(sources)];

const LEAST_DISTANCE = 0.01; // percent; 0 has no place on a logarithmic axis
const BINS = 40;

function drawDistance(step) {
  const x = steps.map(([count]) => count);
  const y = steps.map(([, distance]) => (distance < Infinity ? Math.max(100 * distance, LEAST_DISTANCE) : null));
  const curve = {
    x,
    y,
    mode: "lines+markers",
    line: { color: "#0b62b8", shape: "hv" },
    marker: { size: 4 },
    hovertemplate: "%{y:.3r}% after %{x:,} evaluations<extra></extra>",
  };
  const now = { x: [x[step]], y: [y[step]], mode: "markers", marker: { color: INK, size: 11 }, hoverinfo: "skip" };
  draw("distance", [curve, now], {
    xaxis: axis("evaluations", { rangemode: "tozero", exponentformat: "none" }),
    yaxis: axis("distance, in % of the front's range", { type: "log", dtick: 1, tickformat: ",~g", ticksuffix: "%" }),
  });
}

/** Draw the front at one moment, over the evaluations so far and the final front. */
function drawGrowth(step, x, y) {
  const [count, , front] = steps[step];
  const single = objectives.length === 1; // then the evaluations run across
  const coordinate = (points, f) => points.map((point) => f.sign * point[objectives.indexOf(f)]);
  const layer = (points, counts, marker) => ({
    mode: "markers",
    x: single ? counts : coordinate(points, x),
    y: coordinate(points, y),
    marker,
    hoverinfo: "skip",
  });
  const stride = Math.ceil(allRows.length / MOST_POINTS);
  const final = allRows.filter((row) => row % stride === 0).map((row) => objectives.map((f) => f.sign * f.values[row]));
  const [numbers, values] = cloud;
  const clouds = sourceNames.map((name) => {
    const rows = [...numbers.keys()].filter((row) => numbers[row] < count && sources[numbers[row]] === name);
    return layer(pluck(values, rows), pluck(numbers, rows), { color: sourceOf(name)[1], size: 4, opacity: 0.45 });
  });
  const last = steps.at(-1)[0];
  const traces = [
    layer(final, final.map(() => last), { color: FADED, size: 11 }),
    ...clouds,
    layer(front, front.map(() => count), { color: INK, size: 5 }),
  ];
  // The view holds the front of this moment and the final one, but not every poor evaluation.
  const view = (f) => {
    const [low, high] = extentOf(coordinate([...final, ...front, ...(single ? steps[0][2] : [])], f));
    const margin = 0.12 * (high - low || f.span);
    return axis(f.name, { range: [low - margin, high + margin] });
  };
  draw("growth", traces, {
    xaxis: single ? axis("evaluations", { range: [0, 1.03 * last], exponentformat: "none" }) : view(x),
    yaxis: view(y),
  });
  fill(byId("moment"), `${front.length ? "The front" : "No feasible design"} after ${counted(count, "evaluation")}`);
}

function drawSources() {
  const size = Math.ceil(sources.length / BINS);
  const traces = sourceNames.map((name) => {
    const y = new Array(Math.ceil(sources.length / size)).fill(0);
    sources.forEach((source, number) => (y[Math.floor(number / size)] += source === name));
    return {
      type: "bar",
      x: y.map((_, bin) => (bin + 0.5) * size),
      y,
      marker: { color: sourceOf(name)[1] },
      hovertemplate: `${sourceOf(name)[0]}: %{y:.0f}%<extra></extra>`,
    };
  });
  draw("sources", traces, {
    barmode: "stack",
    barnorm: "percent",
    bargap: 0.08,
    xaxis: axis("evaluations", { exponentformat: "none" }),
    yaxis: axis("share", { ticksuffix: "%", range: [0, 100] }),
  });
}

function showSourceTotals() {
  const tally = (words, word) => words.filter((each) => each === word).length;
  fill(byId("source-totals"), sourceNames.map((name) => {
    const [title, colour, meaning] = sourceOf(name);
    const count = tally(sources, name);
    const share = (100 * count) / sources.length;
    return element("tr", {},
      element("th", { scope: "row" }, dot(colour), bold(title), small(meaning)),
      element("td", {}, grouped(count)),
      element("td", {}, share < 1 ? "<1%" : `${Math.round(share)}%`));
  }));
  const missing = DATA.evaluations - sources.length;
  const [failed, discarded] = [tally(states, "failed"), tally(states, "discarded")];
  fill(byId("sources-hint"),
    !sources.length && "This result has no record of its evaluations. The algorithms of pymoo-vmm keep one.",
    sources.length && missing > 0 && `The record lacks the first ${counted(missing, "evaluation")}. `,
    failed && `${counted(failed, "evaluation")} failed. `,
    discarded && `The values of ${counted(discarded, "evaluation")} were discarded.`);
  byId("sources-body").hidden = !sources.length;
}

function distanceHint() {
  if (DATA.empty) return "The run found no feasible design, so there is no front to follow.";
  if (!steps.length) return "This run kept no record of its progress. Pass save_history=True to minimize to get one.";
  return "How far the designs so far fell short of the final ones, on average (IGD+). " +
    `It ends at 0, drawn as ${LEAST_DISTANCE}%, and cannot tell how far the true front is. ` +
    "If it was under 1% for much of the run, the search had settled." +
    (noisy ? " It rests on single noisy values, which flatter." : "");
}

/** Prepare the view, and return the function that draws it. */
function setUpProgress() {
  const redraw = () => {
    if (sources.length) drawSources();
    if (!steps.length) return;
    drawDistance(slider.valueAsNumber);
    drawGrowth(slider.valueAsNumber, x(), y());
  };
  const slider = Object.assign(byId("step"), { max: steps.length - 1, value: steps.length - 1, oninput: redraw });
  const x = menu("growth-x", objectives, objectives[0], redraw);
  const y = menu("growth-y", objectives, objectives[1] ?? objectives[0], redraw);
  for (const id of ["growth-x", "growth-y"]) byId(id).parentElement.hidden = objectives.length < 3;
  byId("distance").hidden = byId("growth-card").hidden = !steps.length;
  byId("progress").classList.toggle("bare", !steps.length);
  fill(byId("distance-hint"), distanceHint());
  const entries = [["Front so far", INK], ["Final front", FADED], ...sourceNames.map(sourceOf)];
  fill(byId("growth-legend"), entries.map(([name, colour]) => element("span", {}, dot(colour), name)));
  showSourceTotals();
  return redraw;
}
