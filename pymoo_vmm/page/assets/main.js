// Puts the views together.

function showEmptyResult() {
  byId("designs").classList.add("empty");
  for (const id of ["limits", "scatter-card", "parallel-card", "table-card", "clear", "download"]) {
    byId(id).hidden = true;
  }
  byId("nothing").hidden = false;
  fill(byId("count"), "0 designs");
  byId("design").hidden = !columns.length;
  state.chosen = 0;
  if (columns.length) showDesign();
}

function setUpTabs() {
  const drawProgress = setUpProgress();
  // Plotly cannot measure a hidden view, so each is drawn when it shows.
  const redraw = () => (byId("progress").hidden ? changed("size") : drawProgress());
  const views = ["designs", "progress"];
  for (const shown of views) {
    byId(`${shown}-tab`).onclick = () => {
      for (const view of views) {
        byId(view).hidden = view !== shown;
        byId(`${view}-tab`).setAttribute("aria-selected", view === shown);
      }
      byId("tools").hidden = shown !== "designs";
      redraw();
    };
  }
  // A phone's height changes with each scroll, as its address bar comes and goes.
  let width = document.body.clientWidth;
  new ResizeObserver(() => {
    if (width !== document.body.clientWidth) redraw();
    width = document.body.clientWidth;
  }).observe(document.body);
}

showHeader();
setUpTabs();
if (DATA.empty) {
  showEmptyResult();
} else {
  setUpLimits();
  setUpDesign();
  setUpTable();
  setUpScatter();
  setUpParallel();
}
