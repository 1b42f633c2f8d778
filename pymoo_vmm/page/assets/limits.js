// The panel of typed limits, and the count of the designs that remain.

// Longer groups start folded.
const MOST_UNFOLDED = 12;

/** Return the fields of a range, and a function that shows a limit in them. */
function rangeFields(column) {
  const fields = [["at least", column.least], ["at most", column.most]].map(([side, end]) =>
    element("input", {
      type: "text",
      placeholder: written(column, end),
      "aria-label": `${column.name} ${side}`,
      title: side,
      autocomplete: "off",
      oninput: () => {
        const [low, high] = read();
        setLimit(column, { low, high });
      },
    }));
  const open = [-Infinity, Infinity];
  // What is no number sets no limit, and is marked.
  const read = () => fields.map((field, side) => {
    const number = parsed(field.value, open[side]);
    field.setAttribute("aria-invalid", Number.isNaN(number));
    return Number.isNaN(number) ? open[side] : number;
  });
  const show = (limit) => {
    const ends = limit ? [limit.low, limit.high] : open;
    // A field that already says so is left alone: the reader may be typing in it.
    read().forEach((number, side) => {
      if (number !== ends[side]) fields[side].value = Number.isFinite(ends[side]) ? ends[side] : "";
    });
    read();
  };
  return [[fields[0], small("to"), fields[1]], show];
}

/** As `rangeFields`, with a checkbox for each option. */
function optionFields(column) {
  const onchange = () => {
    setLimit(column, { allowed: new Set([...boxes.keys()].filter((code) => boxes[code].checked)) });
  };
  const boxes = column.options.map(() => element("input", { type: "checkbox", checked: true, onchange }));
  const show = (limit) => boxes.forEach((box, code) => (box.checked = !limit || limit.allowed.has(code)));
  return [boxes.map((box, code) => element("label", {}, box, column.options[code])), show];
}

function limitRow(column) {
  const [fields, show] = (column.options ? optionFields : rangeFields)(column);
  const name = element("legend", {}, column.name);
  const row = element("fieldset", { class: "limit" }, name, element("div", {}, fields));
  on("limits", () => {
    show(state.limits.get(column));
    row.classList.toggle("set", state.limits.has(column));
  });
  return row;
}

function showCount() {
  const noun = element("span", { class: "wide" }, allRows.length === 1 ? " design" : " designs");
  fill(byId("count"), `${grouped(state.rows.length)} of ${grouped(allRows.length)}`, noun);
  byId("clear").disabled = !state.limits.size;
}

function setUpLimits() {
  const groups = [
    ["Objectives", objectives, true],
    ["Variables", variables, variables.length <= MOST_UNFOLDED],
    ["Constraints", constraints, false],
    ["Status", having("status").filter((column) => column.varies), true],
  ];
  fill(byId("limit-groups"), groups.map(([title, members, open]) => members.length &&
    element("details", { open }, element("summary", {}, element("h3", {}, title)), members.map(limitRow))));
  byId("limits").firstElementChild.open = matchMedia("(min-width: 1121px)").matches;

  byId("clear").onclick = () => {
    byId("limits").querySelectorAll("input[type=text]").forEach((field) => (field.value = ""));
    [...state.limits.keys()].forEach((column) => setLimit(column, null));
  };
  on("limits", showCount);
}
