// The header: what was run, and how far to trust it.

const LOCAL = objectives.length === 1
  ? "no small change improves the objective without breaking a constraint"
  : "no small change improves one objective without harming another or breaking a constraint";
const HELD = " Small changes are those of the real variables.";
const discrete = variables.some((column) => column.options || column.whole);

/** Return a tone, a verdict and its meaning. */
function trust() {
  const total = allRows.length;
  if (DATA.empty) return ["bad", "No feasible design was found.", "There is nothing to choose from."];
  if (noisy) {
    const meaning = "The problem is noisy, so each value comes with ± one standard error. " +
      "Designs that differ by less than two of those may rank either way, and none is proven optimal.";
    return ["fair", "These values are estimates.", meaning];
  }
  const converged = statuses?.values.filter((status) => status === "converged").length;
  if (!converged) {
    const meaning = "They are feasible, but none is proven optimal: a longer run may find better ones.";
    return ["fair", "These are the best designs that the run found.", meaning];
  }
  const meaning = `At such a design, ${LOCAL}.${discrete ? HELD : ""}`;
  if (converged === total) {
    const verdict = total === 1 ? "The design has converged." : `All ${grouped(total)} designs have converged.`;
    return ["good", verdict, `${meaning} A quite different design may still be better.`];
  }
  const verdict = `${grouped(converged)} of ${grouped(total)} designs have converged.`;
  return ["fair", verdict, `${meaning} The others are the best found, without that proof.`];
}

function duration(seconds) {
  const [size, unit] = seconds >= 7200 ? [3600, "h"] : seconds >= 120 ? [60, "min"] : [1, "s"];
  return `${figure(seconds / size, 2)} ${unit}`;
}

function showHeader() {
  document.title = `${DATA.problem}: designs`;
  fill(byId("title"), DATA.problem);
  const sizes = [[objectives, "objective"], [variables, "variable"], [constraints, "constraint"]];
  const problem = sizes.filter(([list]) => list.length).map(([list, noun]) => counted(list.length, noun));
  const run = [
    DATA.algorithm,
    DATA.evaluations && counted(DATA.evaluations, "evaluation"),
    DATA.seconds && duration(DATA.seconds),
  ];
  fill(byId("facts"), problem.join(" · "), element("br", {}), run.filter(Boolean).join(" · "));

  const [tone, verdict, meaning] = trust();
  const message = DATA.message &&
    element("details", {}, element("summary", {}, "The solver's own message"), DATA.message);
  fill(byId("trust"), element("div", { class: `note ${tone}` }, bold(verdict), ` ${meaning}`, message));
}
