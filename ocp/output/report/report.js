"use strict";

const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

function layout(x, y, legend) {
  const axis = (text) => ({ title: { text, standoff: 6 }, automargin: true, gridcolor: "#eee", zerolinecolor: "#bbb", exponentformat: "SI" });
  return {
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: 11 },
    xaxis: axis(x),
    yaxis: axis(y),
    showlegend: legend,
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom" },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
}

for (const node of document.querySelectorAll("[data-plot]")) {
  const { x, y, traces } = JSON.parse(node.dataset.plot);
  if (traces.length > 6) node.style.height = "340px";
  const shape = layout(x, y, traces.length > 1);
  // Lines that are all but flat are shown from 0, or the axis would magnify their last digits.
  const values = traces.flatMap((trace) => trace.y).filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((end) => values.reduce((a, b) => end(a, b), values[0]));
  if (high - low < 1e-3 * Math.abs(high)) shape.yaxis.rangemode = "tozero";
  if (traces[0].type === "heatmap") {
    // Members stay names, in their own order, even where they look like numbers or dates.
    Object.assign(shape.yaxis, { type: "category", autorange: "reversed" });
    node.style.height = "340px";
  }
  Plotly.newPlot(node, traces, shape, CONFIG);
}

const plane = document.getElementById("plane");
if (plane) {
  const { rows, wtp, curve, axes, per, among } = JSON.parse(plane.dataset.plane);
  const frontier = rows.filter((row) => row.status === "frontier");
  const tuned = curve.map(([cost, effect]) => ({ cost, effect }));
  const slider = document.getElementById("wtp");
  const top = Math.max(0, ...frontier.map((row) => row.icer ?? 0)) || 1;
  slider.max = 2 * Math.max(top, wtp ?? 0);
  slider.value = wtp ?? 1.25 * top;

  const span = (key) => {
    const values = [...rows, ...tuned].map((row) => row[key]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const room = 0.15 * (high - low) || 1;
    return [low - room, high + room];
  };
  const points = (name, chosen, color, symbol, line) => ({
    name,
    x: chosen.map((row) => row.effect),
    y: chosen.map((row) => row.cost),
    text: chosen.map((row) => row.label),
    mode: "markers" + (rows.length <= 16 ? "+text" : "") + (line ? "+lines" : ""),
    textposition: line ? "bottom center" : "top center",
    cliponaxis: false,
    marker: { color, symbol, size: 9 },
    line: { color },
  });
  const draw = () => {
    const price = Number(slider.value);
    const benefit = (row) => price * row.effect - row.cost;
    const best = frontier.reduce((a, b) => (benefit(b) > benefit(a) ? b : a), frontier[0]);
    const [x, y] = [span("effect"), span("cost")];
    const traces = [
      points("frontier", frontier, "#0072B2", "circle", true),
      points("off the frontier", rows.filter((row) => row.status !== "frontier"), "#D55E00", "x"),
    ];
    if (tuned.length) {
      const [effect, cost] = ["effect", "cost"].map((key) => tuned.map((row) => row[key]));
      traces.unshift({ name: "best of all policies", x: effect, y: cost, mode: "lines", line: { color: "#999" } });
    }
    const shown = price.toLocaleString("en", { maximumSignificantDigits: 4 });
    document.getElementById("choice").textContent = best
      ? `At ${shown} ${per}, the best choice${among} is ${best.name}.`
      : "No strategy is feasible.";
    if (best) {
      const through = x.map((effect) => best.cost + price * (effect - best.effect));
      traces.push({ name: "equal net benefit", x, y: through, mode: "lines", hoverinfo: "skip", line: { color: "#009E73", dash: "dot" } });
    }
    const shape = layout(...axes, true);
    shape.xaxis.range = x;
    shape.yaxis.range = y;
    Plotly.react(plane, traces, shape, CONFIG);
  };
  slider.addEventListener("input", draw);
  draw();
}

// Plotly does not follow the page's width into print, so each figure is given one.
function resize(printing) {
  for (const table of document.querySelectorAll("table")) {
    // In print its type is three quarters the size.
    table.style.setProperty("--fit", Math.min(1, 660 / (0.75 * table.offsetWidth || 1)));
  }
  for (const node of document.querySelectorAll(".js-plotly-plot")) {
    const width = node === plane || node.closest("main > .grid, #limits > .grid")?.children.length === 1 ? 660 : 320;
    node.style.width = printing ? `${width}px` : "";
    Plotly.relayout(node, { width: printing ? width : null, autosize: !printing });
  }
}
addEventListener("beforeprint", () => resize(true));
addEventListener("afterprint", () => resize(false));
