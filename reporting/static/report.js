// Draws the runs in the page's data: the first solid, a second dashed.
const runs = JSON.parse(document.getElementById("data").textContent);
const LEAST_SPREAD = 1e-3;

function markEvents(plot) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.strokeStyle = "#1b243066";
  ctx.lineWidth = devicePixelRatio;
  ctx.setLineDash([2, 3]);
  ctx.beginPath();
  for (const time of runs.flatMap((run) => run.events)) {
    const x = Math.round(plot.valToPos(time, "x", true));
    if (x < bbox.left || x > bbox.left + bbox.width) continue;
    ctx.moveTo(x, bbox.top);
    ctx.lineTo(x, bbox.top + bbox.height);
  }
  ctx.stroke();
  ctx.restore();
}

function drawRuns(id, entriesOf, y) {
  const series = runs.flatMap((run, second) =>
    entriesOf(run, second).map(([name, colour]) => ({
      name,
      colour,
      label: runs.length > 1 ? `${name}, ${run.label}` : name,
      dash: second ? DASHED : undefined,
    })),
  );
  const tables = runs.map((run) => run.charts[id]).filter((table) => table.length);
  if (series.length) addChart(id, series, uPlot.join(tables), { y, draw: [markEvents] });
  return series;
}

for (const run of runs) {
  run.charts.spread[1] = run.charts.spread[1].map((value) => (value == null ? null : Math.max(value, LEAST_SPREAD)));
}
for (const id of ["voltage", "current", "share", "command", "charge", "pv"]) drawRuns(id, (run) => run.curves[id]);
const decades = {
  distr: 3,
  range: (_plot, _low, high) => [LEAST_SPREAD, 10 ** Math.ceil(Math.log10(Math.max(high, 1)))],
};
const spreads = drawRuns("spread", (_run, second) => [["spread", second ? "#d6455d" : "#1b2430"]], decades);
if (runs.length > 1) addKey("spread", spreads);
addKey("timing", drawRuns("timing", () => TIMING, FROM_ZERO));

// Start-up may last far longer than the scenario, so at first only its end is in view.
const times = charts.voltage.data[0];
const longest = Math.max(...runs.map((run) => run.duration));
const common = JSON.parse(document.getElementById("view").textContent);
const view = common ? { min: common[0], max: common[1] } : { min: Math.max(times[0], -0.08 * longest), max: times.at(-1) };
if (view.max > 0 && view.max > view.min) for (const plot of Object.values(charts)) plot.setScale("x", view);
