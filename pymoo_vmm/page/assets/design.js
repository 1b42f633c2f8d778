// The chosen design in plain words, and the pinned ones side by side.

// For each status: a tone, a verdict and its meaning.
const STATUSES = {
  converged: ["good", "Converged.", `Here ${LOCAL}.${discrete ? HELD : ""}`],
  stalled: ["fair", "Best found.", "The run could not improve it, nor prove that it is optimal."],
  interrupted: ["fair", "Not checked.", "The run ended before it checked whether this design is optimal."],
  max_iter: ["fair", "Still improving.", "Its descent reached the greatest number of steps allowed."],
  unbounded: ["bad", "Unbounded.", "An objective improves without end, so a bound is missing."],
  non_finite: ["bad", "Not checked.", "Its values or derivatives are not finite."],
};
const UNPROVEN = ["fair", "Best found.", "No design of the result beats it, but it is not proven optimal."];
const ESTIMATED = ["fair", "Estimated.", "Its values come from noisy evaluations, ± one standard error."];
const MISSED = ["bad", "Not usable.", "It breaks a constraint, or its objectives are not finite."];

// An objective with less than this share of the weight can change at no first-order cost.
const LEAST_SHARE = 1e-6;

const sideOf = (column, row) => column.side[row] ?? 0;
const gain = (objective, amount) =>
  [objective.sign > 0 ? " lowers " : " raises ", bold(objective.name), " by ", bold(figure(amount)), "."];
const section = (title, ...content) => [element("h3", {}, title), content];
const list = (items) => element("ul", {}, items.map((item) => element("li", {}, item)));

function valueTable(members, row) {
  return element("table", {}, members.map((column) => {
    const side = sideOf(column, row);
    const remark = column.role === "variable" && side && ` at its ${side < 0 ? "lower" : "upper"} bound`;
    const name = element("th", { scope: "row" }, column.name, remark && small(remark));
    return element("tr", {}, name, element("td", { class: column.options && "long" }, valueAndError(column, row)));
  }));
}

/** Return the objectives that compete at a converged design, with their weights.
 *
 * Along the front, weights · dF + multipliers · dG = 0. Rates and prices are in units of the last
 * of these objectives, as in `to_frame` unless the very last has no weight.
 */
function competing(row) {
  const all = objectives.map((objective, place) => ({ objective, weight: DATA.weights[row][place] }));
  const share = ({ objective, weight }) => weight * objective.span;
  const total = all.reduce((sum, each) => sum + share(each), 0);
  return all.filter((each) => share(each) > LEAST_SHARE * total);
}

function tradeOffs(row) {
  const others = competing(row);
  const base = others.pop();
  if (!base || objectives.length === 1) return null;
  const rates = others.map(({ objective, weight }) => [
    `Accepting 1 ${objective.sign > 0 ? "more" : "less"} of `, bold(objective.name),
    gain(base.objective, weight / base.weight),
  ]);
  if (!rates.length) rates.push(["This is an end of the front: ", bold(base.objective.name), " gets no better nearby."]);
  const rest = objectives.length > 2 ? ", while the other objectives stay as they are" : "";
  return section("Trade-offs", list(rates), others.length && small(`Rates hold for small changes${rest}.`));
}

function constraintLine(column, row) {
  const name = bold(column.name);
  if (DATA.empty) return [name, " is ", bold(figure(column.values[row])), ", and its limit is 0."];
  const equality = column.role === "equality";
  const base = competing(row).pop();
  if (!base) return [name, equality ? " is an equality." : [" is at or near its limit: ", valueAndError(column, row)]];
  const price = having("multiplier")[constraints.indexOf(column)].values[row] / base.weight;
  if (!price) return [name, equality ? " holds" : " is at its limit", ", but its price is 0."];
  const move = equality ? `Moving its target ${price > 0 ? "up" : "down"}` : "Relaxing it";
  const fact = equality ? " is an equality. " : " is at its limit. ";
  return [name, fact, `${move} by 1`, gain(base.objective, Math.abs(price))];
}

function activeConstraints(row) {
  // Under noise, a design keeps a margin of about two standard errors from an active limit.
  const near = (column) => sideOf(column, row) || column.values[row] + 3 * column.errors?.[row] > 0;
  const broken = (column) => (column.role === "equality" ? column.values[row] !== 0 : !(column.values[row] <= 0));
  const active = constraints.filter(DATA.empty ? broken : near);
  const lines = active.map((column) => constraintLine(column, row));
  const title = DATA.empty ? "Broken constraints" : "Active constraints";
  return constraints.length && section(title, list(lines.length ? lines : ["None."]));
}

function showDesign() {
  const row = state.chosen;
  const pinned = state.pins.includes(row);
  const count = state.pins.filter((each) => each !== null).length;
  const full = !pinned && count === MOST_PINS;
  const compare = () => byId("comparison").scrollIntoView();
  const pin = element("button", {
    id: "pin",
    class: "button",
    disabled: full,
    title: full && `${MOST_PINS} designs are pinned. Unpin one first.`,
    onclick: () => togglePin(row),
  }, pinned ? "Unpin" : "Pin to compare");
  const known = STATUSES[statuses?.values[row]] ?? UNPROVEN;
  const [tone, verdict, meaning] = DATA.empty ? MISSED : noisy ? ESTIMATED : known;
  const title = element("h2", {}, DATA.empty ? "The nearest miss" : `Design ${row + 1}`);
  const focused = document.activeElement.id === "pin";
  fill(
    byId("design"),
    element("div", { class: "heading" }, title, !DATA.empty && pin),
    element("p", { class: `note ${tone}` }, bold(verdict), ` ${meaning}`),
    !DATA.empty && !state.rows.includes(row) && element("p", { class: "hint" }, "It is outside your limits."),
    count > 1 && element("button", { class: "link", onclick: compare }, `Compare the ${count} pinned designs`),
    section("Objectives", valueTable(objectives, row)),
    section("Variables", valueTable(variables, row)),
    activeConstraints(row),
    tradeOffs(row),
  );
  if (focused) pin.focus({ preventScroll: true });
}

/** Return one quantity of the pinned designs, with its change from the first of them. */
function comparisonRow(column, rows) {
  const scores = rows.map((row) => column.sign * column.numbers[row]);
  const [best, worst] = extentOf(scores);
  const cells = rows.map((row, place) => {
    const change = column.numbers[row] - column.numbers[rows[0]];
    const amount = column.whole ? String(Math.abs(change)) : figure(Math.abs(change));
    const differs = !column.options && Math.abs(change) > 100 * column.negligible;
    const leads = column.role === "objective" && scores[place] === best && best < worst;
    return element("td", { class: leads && "best" }, valueAndError(column, row),
      differs && element("small", { class: "change" }, `(${change > 0 ? "+" : "−"}${amount})`));
  });
  return element("tr", {}, element("th", { scope: "row" }, column.name), cells);
}

function showComparison() {
  const pins = marked().filter(({ row }) => state.pins.includes(row));
  const rows = pins.map(({ row }) => row);
  byId("comparison").hidden = !rows.length;
  if (!rows.length) return;
  const heading = ({ row, colour }) => element("th", { scope: "col" },
    element("button", { onclick: () => choose(row) }, dot(colour), element("span", { class: "wide" }, "Design "), `${row + 1}`),
    element("button", { onclick: () => togglePin(row), "aria-label": `Unpin design ${row + 1}` }, "×"));
  const hint = rows.length > 1
    ? `Green is the best of these. Brackets hold the change from design ${rows[0] + 1}.`
    : "Pin one or two more designs to compare them.";
  fill(
    byId("comparison"),
    element("h2", {}, "Pinned designs"),
    element("table", {},
      element("thead", {}, element("tr", {}, element("th", {}), pins.map(heading))),
      element("tbody", {}, tableColumns.map((column) => comparisonRow(column, rows)))),
    element("p", { class: "hint" }, hint),
  );
}

function setUpDesign() {
  state.chosen = balanced();
  on("choice limits", showDesign);
  on("choice", showComparison);
}
