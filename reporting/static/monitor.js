// Asks the monitor for what is new a few times a second, and scrolls the charts.
const setup = JSON.parse(document.getElementById("data").textContent);
const PAUSE_MS = 300;
const PATIENCE_MS = 2000;
// Telemetry comes in batches, so the latest seconds are asked for again.
const OVERLAP = 3;
const [TIME, VOLTAGE, SHARE, LATENESS, LATENCY, CHARGE, CURRENT] = [0, 1, 2, 3, 4, 5, 6];

let points = setup.generators.map(() => []);
let first = null;
let now = null;

const generators = setup.generators.map(([name, colour]) => ({ name, label: name, colour }));
const timings = TIMING.map(([label, colour]) => ({ label, colour }));
const x = { range: () => [-Math.min(setup.window, Math.max(10, now - (first ?? now))), 0] };
const plots = [...["voltage", "current", "share", "charge"].map((id) => [id, generators]), ["timing", timings, FROM_ZERO]];
for (const [id, series, y] of plots.filter(([id]) => document.getElementById(id))) {
  addChart(id, series, [[], ...series.map(() => [])], { x, y, zoom: false });
}
addKey("timing", timings);

function columnOf(quantity) {
  return uPlot.join(points.map((own) => [own.map((point) => point[TIME] - now), own.map((point) => point[quantity])]));
}

function worstTiming() {
  const worst = new Map();
  for (const point of points.flat()) {
    if (point[LATENESS] == null) continue;
    const [late, latency] = worst.get(point[TIME]) ?? [0, 0];
    worst.set(point[TIME], [Math.max(late, 1e3 * point[LATENESS]), Math.max(latency, 1e3 * point[LATENCY])]);
  }
  const times = [...worst.keys()].sort((one, other) => one - other);
  return [times.map((time) => time - now), ...[0, 1].map((part) => times.map((time) => worst.get(time)[part]))];
}

// Changes only what differs, so that scrolling, selection and tooltips outlive an update.
function patch(shown, wanted) {
  if (shown.isEqualNode(wanted)) return;
  const sameShell = shown.cloneNode(false).isEqualNode(wanted.cloneNode(false));
  if (!sameShell) return shown.replaceWith(wanted);
  const [before, after] = [[...shown.childNodes], [...wanted.childNodes]];
  after.forEach((child, index) => (before[index] ? patch(before[index], child) : shown.append(child)));
  before.slice(after.length).forEach((child) => child.remove());
}

function show(update, since) {
  now = update.now;
  const oldest = now - setup.window;
  points = points.map((own, index) =>
    own
      .filter((point) => point[TIME] < since)
      .concat(update.points[index])
      .filter((point) => point[TIME] >= oldest),
  );
  first ??= points.find((own) => own.length)?.[0][TIME];
  const panel = document.getElementById("panel");
  patch(panel, Object.assign(panel.cloneNode(false), { innerHTML: update.panel }));
  charts.voltage.setData(columnOf(VOLTAGE));
  charts.current.setData(columnOf(CURRENT));
  charts.share.setData(columnOf(SHARE));
  charts.charge?.setData(columnOf(CHARGE));
  charts.timing.setData(worstTiming());
}

async function refresh() {
  const since = now == null ? -1e9 : now - OVERLAP;
  let answered = false;
  try {
    const response = await fetch(`update?since=${since}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const update = await response.json();
    if (update.session !== setup.session) return location.reload();
    show(update, since);
    answered = true;
  } catch (error) {
    console.warn("No update:", error);
  }
  document.body.classList.toggle("offline", !answered);
  document.getElementById("offline").hidden = answered;
  setTimeout(refresh, PAUSE_MS);
}

refresh();
