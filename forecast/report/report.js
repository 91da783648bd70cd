"use strict";

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const BLUE = "#1f6feb";
const COLOURS = [BLUE, "#d1780f", "#1a7f37", "#8250df", "#cf222e", "#59636e"];

// Plotly reads tags in labels, so names are escaped for it.
const plain = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function draw(target, traces, layout = {}) {
  const usual = { margin: { l: 52, r: 16, t: 8, b: 42 }, colorway: COLOURS, legend: { orientation: "h", y: 1, yanchor: "bottom" } };
  Plotly.react(target, traces, { ...usual, ...layout }, { displayModeBar: false, responsive: true });
}

const titled = (text, more = {}) => ({ title: { text }, ...more });
const line = (x, y, name, style = {}) => ({ x, y, name, mode: x.length > 1 ? "lines" : "markers", line: style });

function curveLine(curve, name) {
  const [low, high] = curve.x;
  return line(curve.y.map((_, n) => low + ((high - low) * n) / (curve.y.length - 1)), curve.y, name);
}

function showSeries() {
  const { past, future, parts, effects, lags, name } = report.series[byId("series").selectedIndex];
  const band = (level, opacity) => [
    { ...line(future.t, future[`forecast-lo-${level}`], `${level}% low`, { width: 0 }), showlegend: false },
    { ...line(future.t, future[`forecast-hi-${level}`], `${level}%`, { width: 0 }), fill: "tonexty", fillcolor: `rgba(31,111,235,${opacity})` },
  ];
  const history = line(past.t, past.y, "history", { color: "#1f2328", width: 1.3 });
  const forecast = line(future.t, future.forecast, "forecast", { color: BLUE });
  draw("forecast", [...band(95, 0.12), ...band(80, 0.2), history, forecast], { yaxis: titled(plain(name), { automargin: true }), hovermode: "x" });

  const traces = parts.map(([part, values]) => line(future.t, values, part));
  if (traces.length > 1) Object.assign(traces[0], { yaxis: "y2", line: { dash: "dot", color: "#59636e" } });
  draw("parts", traces, { yaxis2: { overlaying: "y", side: "right", showgrid: false, zeroline: false, automargin: true }, showlegend: true });
  draw("lags", [{ type: "bar", x: lags.map((_, n) => lags.length - n), y: lags }], { xaxis: titled("steps back", { autorange: "reversed" }), bargap: 0 });

  byId("known").hidden = !effects.length;
  byId("effects").replaceChildren();
  effects.forEach(({ name, x, y, kind }, n) => {
    add(byId("effects"), "div", { id: `effect-${n}`, className: "chart" });
    const places = kind === "bar" ? x.map(plain) : x;
    draw(`effect-${n}`, [{ type: kind, x: places, y }], { xaxis: titled(plain(name), { automargin: true }) });
  });
}

function showExperts() {
  const { kinds, loads } = report.experts[byId("mixture").selectedIndex];
  const heatmap = { type: "heatmap", z: loads, x: kinds.map((kind, n) => `${n}: ${kind}`), y: report.variables.map(plain), zmin: 0, zmax: 1, colorscale: [[0, "#fff"], [1, BLUE]], texttemplate: "%{z:.2f}", showscale: false };
  draw("experts", [heatmap], { yaxis: { type: "category", autorange: "reversed", automargin: true } });
}

function showPaths() {
  let row;
  const figures = report.paths.flat().map((edge, n) => {
    if (n % 2 === 0) row = add(byId("paths"), "div", { className: "pair" });
    const figure = add(row, "figure");
    const caption = add(figure, "figcaption", { textContent: `${edge.layer}: ${edge.source ?? `node ${edge.input}`} → ${edge.target}` });
    add(caption, "code", { textContent: `${edge.formula}   (R² ${edge.r2})` });
    return [add(figure, "div", { className: "chart" }), edge];
  });
  for (const [chart, edge] of figures) draw(chart, [curveLine(edge)], { margin: { l: 52, r: 16, t: 4, b: 24 } });
}

// A layer is chosen one part of its name at a time.
const TIMEKAN_LEVELS = ["Block", "Patching module", "Side", "Axis", "Layer"];
const partsOf = (layer) => layer.name.split(".").filter((part) => !(report.model === "TimeKAN" && ["blocks", "layers"].includes(part)));
let chosenLayer;

function chooseLayer(wanted) {
  const holder = byId("layer");
  holder.replaceChildren();
  let layers = report.explorer.layers;
  for (let depth = 0; depth < partsOf(layers[0]).length; depth++) {
    const options = [...new Set(layers.map((layer) => partsOf(layer)[depth]))];
    const last = depth === partsOf(layers[0]).length - 1;
    const title = report.model === "TimeKAN" ? (last ? "Layer" : TIMEKAN_LEVELS[depth]) : depth ? "›" : "Layer";
    const select = add(add(holder, "label", { textContent: `${title} ` }), "select");
    for (const option of options) add(select, "option", { textContent: option });
    if (options.includes(wanted[depth])) select.value = wanted[depth];
    select.onchange = () => chooseLayer([...holder.querySelectorAll("select")].map((s) => s.value));
    layers = layers.filter((layer) => partsOf(layer)[depth] === select.value);
  }
  chosenLayer = layers[0];
  byId("node").replaceChildren(...Object.keys(chosenLayer.nodes).map((node) => new Option(node)));
  showNode();
}

function showNode() {
  const { epochs, validation } = report.explorer;
  const stages = chosenLayer.nodes[byId("node").value];
  const stage = epochs.length ? Number(byId("epoch").value) : 0;
  const values = stages.flat().flatMap((edge) => edge.y);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const range = [low - 0.05 * (high - low) - 1e-9, high + 0.05 * (high - low) + 1e-9];
  draw("edges", stages[stage].map((edge) => curveLine(edge, `x${edge.input}${edge.source ? `: ${edge.source}` : ""}`)), { xaxis: titled("input"), yaxis: { range }, showlegend: true });

  byId("formulas").replaceChildren();
  stages[stage].forEach((edge, n) => {
    const text = `${edge.formula.replace(/·x\b/g, `·x${edge.input}`)}   (R² ${edge.r2})`;
    add(byId("formulas"), "li", { textContent: `${n ? "+" : `y${byId("node").value} ≈`} ${text}`.replace("+ -", "− ") }).style.color = COLOURS[n];
  });
  const others = chosenLayer.inputs - stages[stage].length;
  if (others) add(byId("formulas"), "li", { textContent: `+ ${others} weaker edges` });

  const traces = [line(validation.map((_, epoch) => epoch), validation, "validation loss", { color: "#59636e" })];
  if (epochs.length) {
    byId("epoch-number").value = epochs[stage];
    traces.push({ x: [epochs[stage]], y: [validation[epochs[stage]]], mode: "markers", marker: { size: 11, color: BLUE } });
  }
  draw("validation", traces, { xaxis: titled("epoch"), yaxis: titled("validation loss", { automargin: true }), showlegend: false });
}

byId("series").onchange = showSeries;
showSeries();
if (report.experts.length) {
  byId("mixture").onchange = showExperts;
  showExperts();
}
if (report.explorer) {
  showPaths();
  byId("node").onchange = showNode;
  byId("epoch")?.addEventListener("input", showNode);
  chooseLayer([]);
}
