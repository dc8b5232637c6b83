// What the report and the monitor share: uPlot charts that zoom together, and one legend for all.
"use strict";

const charts = {};
const TIMING = [["late start", "#e8832a"], ["latency", "#2f6fde"]];
const DASHED = [6, 4];

const AXIS = {
  stroke: "#5f6b7a",
  font: "12px system-ui, sans-serif",
  grid: { stroke: "#edf0f4", width: 1 },
  ticks: { show: false },
};

function plain(value, digits = 6) {
  return value == null ? "" : String(Number(value.toPrecision(digits)));
}

// A range that doesn't magnify rounding noise on a flat signal.
function paddedRange(_plot, low, high) {
  if (low == null) return [0, 1];
  const pad = Math.max(0.06 * (high - low), 1e-3 * Math.abs(high), 1e-3);
  return [low - pad, high + pad];
}

function powersOfTen(_plot, _axis, low, high) {
  const first = Math.round(Math.log10(low));
  return Array.from({ length: Math.round(Math.log10(high)) - first + 1 }, (_, step) => 10 ** (first + step));
}

const FROM_ZERO = { range: (_plot, _low, high) => [0, 1.1 * high || 1] };

// series: [{name, label, colour, dash}]. Names reach the page only as textContent.
function addChart(id, series, data, { y = { range: paddedRange }, x = {}, draw = [], zoom = true } = {}) {
  const holder = document.querySelector(`#${id} .plot`);
  const readout = document.createElement("small");
  readout.className = "readout";
  document.querySelector(`#${id} h2`).append(readout);
  const size = () => ({ width: holder.clientWidth, height: holder.clientHeight });
  const ticks = (unit) => (_plot, values) => values.map((value) => plain(value, 8) + unit);
  let focused = null;

  function showReadout(plot) {
    const row = plot.cursor.idxs?.[focused];
    const value = row == null ? null : plot.data[focused][row];
    readout.textContent =
      value == null ? "" : `${series[focused - 1].label}: ${plain(value, 5)} at ${plain(plot.data[0][row])} s`;
  }

  const plot = new uPlot(
    {
      ...size(),
      padding: [8, 20, 0, 0],
      legend: { show: false },
      focus: { alpha: 0.25 },
      cursor: { y: false, points: { show: false }, focus: { prox: 20 }, drag: { x: zoom }, sync: { key: "time" } },
      scales: { x: { time: false, ...x }, y },
      axes: [
        { ...AXIS, size: 26, space: 70, values: ticks(" s") },
        { ...AXIS, size: 54, space: 32, values: ticks(""), ...(y.distr && { splits: powersOfTen }) },
      ],
      series: [
        {},
        ...series.map(({ name, colour, dash }) => ({
          name,
          dash,
          pxAlign: 0,
          stroke: colour,
          width: series.length > 16 ? 1 : 1.5,
          points: { show: false },
        })),
      ],
      hooks: {
        draw,
        setCursor: [showReadout],
        setSeries: [(_plot, index, change) => { if (change.focus) focused = index; }],
      },
    },
    data,
    holder,
  );
  new ResizeObserver(() => plot.setSize(size())).observe(holder);
  charts[id] = plot;
}

function addKey(id, entries) {
  const key = document.createElement("p");
  key.className = "key";
  for (const { label, colour, dash } of entries) {
    const mark = document.createElement("i");
    mark.style.borderTop = `2px ${dash ? "dashed" : "solid"} ${colour}`;
    key.append(mark, label);
  }
  document.getElementById(id).append(key);
}

function setGenerator(name, change) {
  for (const plot of Object.values(charts)) {
    plot.series.forEach((series, index) => {
      if (series.name === name) plot.setSeries(index, change);
    });
  }
}

for (const button of document.querySelectorAll(".legend button")) {
  button.onclick = () => {
    const show = button.getAttribute("aria-pressed") === "false";
    button.setAttribute("aria-pressed", show);
    setGenerator(button.dataset.name, { show });
  };
  button.onmouseenter = () => setGenerator(button.dataset.name, { focus: true });
  button.onmouseleave = () => Object.values(charts).forEach((plot) => plot.setSeries(null, { focus: true }));
}
