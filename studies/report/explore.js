// Draws the report's figures with Plotly, from the JSON that document.py puts into each.
// A user's text reaches the page as textContent, and reaches Plotly through `literal`.
"use strict";

const INK = "#1d2733", GREY = "#9aa7b4", PALE = "#dde3ea", MARK = "#6fe3ff";
const NUMBER = ".6~g";
const CHARACTER = 6.8; // The pixels that one takes.
const IS_TOUCHED = matchMedia("(pointer: coarse)").matches; // A drag should then scroll the page.

// Plotly reads tags, entities and %{...} in any text.
const literal = (text) => text.replace(/[&<>%]/g, (one) => `&#${one.charCodeAt(0)};`);
const short = (number) => (number === null ? "unknown" : String(Number(number.toPrecision(6))));
const ends = (values) => values.reduce(([a, b], x) => [Math.min(a, x), Math.max(b, x)], [Infinity, -Infinity]);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function lines(text, pixels, most = 4) {
  const room = Math.max(Math.floor(pixels / CHARACTER), 8);
  const all = text.match(new RegExp(`\\S.{0,${room - 1}}(?=\\s|$)|\\S{${room}}`, "gu")) ?? [];
  return all.length > most ? [...all.slice(0, most - 1), `${all[most - 1]}…`] : all;
}

const wrapped = (text, pixels, most) => lines(text, pixels, most).map(literal).join("<br>");
const tip = (text) => ({ hoverinfo: "text", hovertext: text.map((one) => wrapped(one, 250, 12)) });

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function show(place, traces, layout) {
  const buttons = layout.scene ? ["resetCameraLastSave3d"] : ["zoom2d", "pan2d", "resetScale2d"];
  const common = {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    margin: { l: 8, r: 12, t: 28, b: 8 },
    hovermode: "closest",
    hoverlabel: { bgcolor: "white", font: { color: INK }, align: "left" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", bgcolor: "rgba(0,0,0,0)" },
    dragmode: layout.scene ? "turntable" : !IS_TOUCHED && "zoom",
    showlegend: false,
  };
  place.style.height = `${layout.height}px`;
  const config = { displaylogo: false, modeBarButtons: [buttons], displayModeBar: IS_TOUCHED ? false : "hover", showTips: false };
  return Plotly.react(place, traces, { ...common, ...layout }, config);
}

function axis(label, pixels, more = {}) {
  const title = { text: wrapped(label ?? "", pixels), standoff: 8, font: { size: 12 } };
  return { title, automargin: true, zeroline: false, gridcolor: "#e8ecf0", tickformat: NUMBER, ...more };
}

// The plots of plots.py.

function traces(series, panel) {
  const { style, x, y, colour, spread } = series;
  const hasRows = panel.rows.length > 0, values = hasRows ? x : y;
  const own = x.map((at, k) => {
    if (series.tips.length) return series.tips[k] ?? "";
    if (hasRows) return `${panel.rows[Math.round(y[k])]}: ${series.marks[k] ?? short(at)}`;
    const band = spread ? `, 90% from ${short(spread[0][k])} to ${short(spread[1][k])}` : "";
    const value = panel.y_label === null ? "" : `${panel.y_label || "value"}: ${short(y[k])}${band}`;
    return `${series.name}\n${panel.x_label}: ${short(at)}\n${value}`;
  });
  const trace = {
    x, y, ...tip(own),
    name: wrapped(series.name, 280, 2),
    legendgroup: series.name,
    showlegend: series.name !== "",
    mode: { line: "lines", area: "lines", joined: "lines+markers" }[style] ?? "markers",
    line: { color: colour, width: 1.6, simplify: false },
    marker: { color: colour, size: x.length > 100 ? 3 : 7, symbol: series.is_hollow ? "circle-open" : "circle" },
    cliponaxis: false,
  };
  if (own[0] === "") trace.hoverinfo = "skip";
  if (style === "star") trace.marker = { color: colour, size: 15, symbol: "star" };
  if (style === "area") Object.assign(trace, { fill: "tozeroy", fillcolor: colour, hoveron: "points" });
  if (style === "bars") {
    const base = x.map((_, k) => series.start[k] ?? series.start);
    const lengths = x.map((end, k) => (end === null ? null : end - base[k]));
    Object.assign(trace, { type: "bar", orientation: "h", x: lengths, base, width: series.width });
  }
  if (spread && style === "line") {
    const [low, high] = spread;
    const band = { x: [...x, ...[...x].reverse()], y: [...low, ...[...high].reverse()], mode: "none" };
    const fill = { fill: "toself", fillcolor: `${colour}33`, hoverinfo: "skip", showlegend: false };
    return [{ ...band, ...fill, legendgroup: series.name }, trace];
  }
  if (spread) {
    const [below, above] = spread.map((side) => side.map((end, k) => (end === null ? null : Math.abs(end - values[k]))));
    const whiskers = { array: above, arrayminus: below, symmetric: false, thickness: 1.2, width: 3 };
    trace[hasRows ? "error_x" : "error_y"] = { ...whiskers, color: style === "bars" ? INK : colour };
  }
  return [trace];
}

function drawPanel(place, panel, inches) {
  const width = place.clientWidth, { rows, rule, zone } = panel;
  const names = panel.has_legend ? panel.series.map((one) => one.name).filter(Boolean) : [];
  const legend = 20 * Math.ceil((names.length * (CHARACTER * ends(names.map((one) => one.length))[1] + 50)) / (width - 60) || 0);
  const layout = {
    height: 90 * inches + 40 + legend,
    showlegend: names.length > 0,
    barmode: "overlay",
    xaxis: axis(panel.x_label, width * (rows.length ? 0.5 : 0.8), { type: panel.is_log ? "log" : "linear", tickangle: 0, nticks: Math.ceil(width / (rows.length ? 130 : 90)) + 1 }),
    yaxis: axis(panel.y_label, 85 * inches, { visible: panel.y_label !== null, type: "linear" }),
    shapes: [],
    annotations: panel.series.flatMap((one) =>
      one.marks.map((text, k) => ({ x: one.x[k], y: one.y[k], text: literal(text), showarrow: false, xanchor: "left", xshift: 4 })),
    ),
  };
  if (panel.is_log) {
    const [low, high] = ends(panel.series.flatMap((one) => one.x));
    const each = (Math.log10(high / low) * 75) / width; // The decades that a label takes.
    layout.xaxis.dtick = each < 0.25 ? "D2" : Math.ceil(each);
  }
  if (panel.is_share) layout.xaxis.tickformat = "~%";
  if (rows.length) {
    const tallest = ends(rows.map((name) => lines(name, 0.42 * width).length))[1];
    layout.height = 85 + 16 * lines(panel.x_label, 0.5 * width).length + legend + rows.length * Math.max(18 / panel.series[0].width, 8 + 15 * tallest);
    const ticktext = rows.map((name) => `${wrapped(name, 0.42 * width)} `);
    Object.assign(layout.yaxis, { tickvals: [...rows.keys()], ticktext, range: [rows.length - 0.5, -0.5], showgrid: false, fixedrange: true });
  }
  if (rule !== null) layout.shapes.push({ type: "line", x0: rule, x1: rule, yref: "paper", y0: 0, y1: 1, line: { color: GREY, dash: "dash", width: 1 } });
  if (zone) layout.shapes.push({ type: "rect", xref: "paper", x0: 0, x1: 1, y0: zone[0], y1: zone[1], fillcolor: `${PALE}99`, line: { width: 0 }, layer: "below" });
  return show(place, panel.series.flatMap((one) => traces(one, panel)), layout);
}

function drawPlot(parent, plot) {
  const grid = add(parent, "div", { className: "panels" });
  grid.style.setProperty("--across", Math.min(plot.across, plot.panels.length));
  const places = plot.panels.map((panel) => {
    const cell = add(grid, "div");
    if (panel.title) add(cell, "h4", { textContent: panel.title });
    return add(cell, "div");
  });
  return Promise.all(plot.panels.map((panel, k) => drawPanel(places[k], panel, plot.height)));
}

// The specimen.

// For each pixel of a section: the corners of its triangle, with their weights.
function rasterize({ points: [x, y], triangles }) {
  const ranges = [x, y].map(ends), sides = ranges.map(([low, high]) => high - low);
  const [across, up] = sides.map((side) => Math.max(Math.round((360 * side) / Math.max(...sides)), 60));
  const [xs, ys] = [across, up].map((count, k) => Array.from({ length: count }, (_, i) => ranges[k][0] + ((i + 0.5) * sides[k]) / count));
  const pixels = ys.map(() => xs.map(() => null));
  const covered = (values, k, count) => ends(values).map((end) => clamp(Math.floor(((end - ranges[k][0]) / sides[k]) * count), 0, count - 1));
  triangles[0].forEach((a, t) => {
    const b = triangles[1][t], c = triangles[2][t];
    const area = (x[b] - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (y[b] - y[a]);
    const [left, right] = covered([x[a], x[b], x[c]], 0, across), [low, high] = covered([y[a], y[b], y[c]], 1, up);
    for (let j = low; j <= high; j++) {
      for (let i = left; i <= right; i++) {
        const u = ((xs[i] - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (ys[j] - y[a])) / area;
        const v = ((x[b] - x[a]) * (ys[j] - y[a]) - (xs[i] - x[a]) * (y[b] - y[a])) / area;
        if (Math.min(u, v, 1 - u - v) > -1e-6) pixels[j][i] = [a, b, c, u, v];
      }
    }
  });
  const sample = (at) => pixels.map((row) => row.map((one) => one && at[one[0]] * (1 - one[3] - one[4]) + at[one[1]] * one[3] + at[one[2]] * one[4]));
  return { x: xs, y: ys, sample };
}

// The edges of a section that one triangle alone has.
function outline({ points, triangles }) {
  const edges = new Map();
  triangles[0].forEach((_, t) => {
    for (const k of [0, 1, 2]) {
      const pair = ends([triangles[k][t], triangles[(k + 1) % 3][t]]);
      if (!edges.delete(String(pair))) edges.set(String(pair), pair);
    }
  });
  const [x, y] = points.map((along) => [...edges.values()].flatMap(([a, b]) => [along[a], along[b], null]));
  return { x, y, mode: "lines", line: { color: "#44505c", width: 1 }, hoverinfo: "skip" };
}

const located = ([x, y, z]) => (z === undefined ? { x, y } : { x, y, z });

function solid({ points, triangles: [i, j, k] }) {
  return { type: "mesh3d", ...located(points), i, j, k, flatshading: true, lighting: { ambient: 0.82, diffuse: 0.28, specular: 0, facenormalsepsilon: 0 } };
}

// Draws `body` with the sensors of some designs, each { sensors, colour, letter }.
function drawSpecimen(place, field, body, designs) {
  const isSolid = field.points.length === 3, type = isSolid ? "scatter3d" : "scatter", width = place.clientWidth;
  const marks = designs.flatMap(({ sensors, colour }, k) => [
    ...sensors.outlines.map((line) => ({ type, ...located(line), mode: "lines", line: { color: colour, width: isSolid ? 5 : 2, dash: "dash" }, hoverinfo: "skip" })),
    {
      type, ...located(field.points.map((_, along) => sensors.points.map((one) => one.at[along]))),
      ...tip(sensors.points.map((one) => one.tip)),
      mode: "markers",
      cliponaxis: false,
      marker: { color: colour, size: (isSolid ? 0.5 : 1) * (k ? 7 : 12), line: { color: "black", width: 1 } },
    },
  ]);
  const sides = field.points.map(ends).map(([low, high]) => high - low);
  const isNear = (a, b) => Math.hypot(...a.map((x, k) => x - b[k])) < (30 / Math.min(width, 500)) * Math.max(...sides);
  const annotations = designs.flatMap(({ sensors: { numbers }, colour, letter }, k) =>
    numbers.map(({ at, text }, n) => ({ ...located(at), text: letter + text, ax: numbers[n + 1] && isNear(at, numbers[n + 1].at) ? -2 : 20, ay: k ? 22 : -22, arrowhead: 0, arrowwidth: 1, arrowcolor: INK, standoff: 5, bgcolor: "white", bordercolor: colour })),
  );
  const [xaxis, yaxis, zaxis] = [..."xyz"].map((name) => axis(field.length ? `${name} (${field.length})` : name, 200));
  if (isSolid) {
    const [rise, turn] = field.view.map((degrees) => (degrees * Math.PI) / 180), away = width < 500 ? 2.3 : 1.75;
    const eye = { x: away * Math.cos(rise) * Math.cos(turn), y: away * Math.cos(rise) * Math.sin(turn), z: away * Math.sin(rise) };
    const aspectratio = located(sides.map((side) => (1.5 * side) / Math.hypot(...sides)));
    [xaxis, yaxis, zaxis].forEach((one, k) => Object.assign(one, { nticks: sides[k] < Math.max(...sides) / 4 ? 2 : 5, tickfont: { size: 10 }, showspikes: false }));
    const scene = { xaxis, yaxis, zaxis, annotations, aspectratio, camera: { eye, center: { x: 0, y: 0, z: -0.12 } } };
    return show(place, [...body, ...marks], { scene, margin: { l: 0, r: 0, t: 28, b: 0 }, height: clamp(width, 400, 520), uirevision: 1 });
  }
  // A section that is too slender to see is stretched.
  const stretch = clamp(sides[1] / sides[0], 1 / 25, 25) / (sides[1] / sides[0]);
  const pixels = Math.min((width - 126) / sides[0], 420 / sides[1] / stretch); // For a unit of x.
  const [wide, tall] = [sides[0] * pixels + 32, sides[1] * pixels * stretch + 32];
  const [across, up] = field.points.map(ends).map(([low, high], k) => {
    const rim = 16 / pixels / (k ? stretch : 1);
    return [low - rim, high + rim];
  });
  const plain = { automargin: false, showgrid: false, tickangle: 0, ticks: "outside" };
  Object.assign(xaxis, plain, { range: across, nticks: clamp(Math.floor(wide / 70), 2, 8) });
  Object.assign(yaxis, plain, { range: up, nticks: clamp(Math.floor(tall / 35), 2, 8), scaleanchor: "x", scaleratio: stretch });
  const spare = (width - wide - 94) / 2, margin = { l: 72 + spare, r: 22 + spare, t: 28, b: 55, autoexpand: false };
  const layout = { xaxis, yaxis, annotations, margin, height: tall + margin.t + margin.b, uirevision: 1 };
  return show(place, [...body, outline(field), ...marks], layout);
}

function drawField(parent, field) {
  const [low, high, step] = field.scale, section = field.points.length === 2 && rasterize(field);
  const controls = add(parent, "div", { className: "controls" }), place = add(parent, "div");
  const play = add(controls, "button", { textContent: "Play", type: "button" });
  const slider = add(controls, "input", { type: "range", max: field.frames.length - 1, value: field.first, ariaLabel: "time" });
  const title = add(controls, "output");
  const key = add(controls, "div", { className: "key", textContent: field.quantity });
  add(key, "div").style.background = `linear-gradient(to right, ${field.colours.map(([, colour]) => colour)})`;
  const marks = add(key, "p");
  for (const textContent of field.key) add(marks, "span", { textContent });
  function draw() {
    const values = field.frames[slider.value].map((count) => low + count * step);
    title.textContent = field.titles[slider.value];
    const body = section
      ? { type: "heatmap", x: section.x, y: section.y, z: section.sample(values), zmin: low, zmax: high, hoverongaps: false, hovertemplate: "%{z:.4~g} at (%{x:.4~g}, %{y:.4~g})<extra></extra>" }
      : { ...solid(field), intensity: values, cmin: low, cmax: high, hovertemplate: "%{intensity:.4~g} at (%{x:.4~g}, %{y:.4~g}, %{z:.4~g})<extra></extra>" };
    return drawSpecimen(place, field, [{ ...body, colorscale: field.colours, showscale: false }], [{ sensors: field.sensors, colour: MARK, letter: "" }]);
  }
  slider.oninput = draw;
  play.onclick = async () => {
    play.disabled = true;
    for (const frame of field.frames.keys()) {
      slider.value = frame;
      await Promise.all([draw(), new Promise((resume) => setTimeout(resume, 150))]);
    }
    play.disabled = false;
  };
  return draw();
}

function drawComparison(parent, { designs, gaps, colours, axis: label }, field) {
  const controls = add(parent, "div", { className: "controls" });
  const menus = [..."AB"].map((letter, k) => {
    const menu = add(add(controls, "label", { textContent: letter }), "select");
    designs.forEach((one) => add(menu, "option", { textContent: one.name }));
    return Object.assign(menu, { selectedIndex: k, onchange: draw });
  });
  const verdict = add(parent, "p", { className: "gap" });
  const table = add(add(parent, "div", { className: "rows" }), "table");
  const [gains, map] = [add(parent, "div"), add(parent, "div")];
  function draw() {
    const [a, b] = menus.map((menu) => menu.selectedIndex), pair = [designs[a], designs[b]];
    verdict.textContent = a === b ? "These are the same design." : gaps[a][b];
    const facts = pair.map((one) => new Map(one.facts));
    table.replaceChildren();
    for (const key of [null, ...new Set(facts.flatMap((one) => [...one.keys()]))]) {
      const cells = key === null ? ["", "A", "B"] : [key, ...facts.map((one) => one.get(key) ?? "")];
      const row = add(table, "tr", { className: key !== null && cells[1] !== cells[2] ? "unlike" : "" });
      cells.forEach((text) => add(row, key === null ? "th" : "td", { textContent: text, className: "text" }));
    }
    const series = pair.map(({ value, error, tip }, k) => ({
      style: "dots", x: [value], y: [k], colour: colours[k], name: "", tips: [tip], marks: [], width: 0.6,
      spread: error === null ? null : [[value - error], [value + error]],
    }));
    const drawn = [drawPanel(gains, { series, x_label: label, y_label: "", rows: [..."AB"], rule: null }, 0)];
    const [one, other] = pair.map(({ sensors }) => JSON.stringify(sensors.points.map(({ at }) => at)));
    map.hidden = !field || one === other;
    if (!map.hidden) {
      const body = field.points.length === 3 ? [{ ...solid(field), color: PALE, opacity: 0.6, hoverinfo: "skip" }] : [];
      drawn.push(drawSpecimen(map, field, body, pair.map(({ sensors }, k) => ({ sensors, colour: colours[k], letter: "AB"[k] }))));
    }
    return Promise.all(drawn);
  }
  return draw();
}

async function drawAll() {
  const drawers = { plot: drawPlot, field: drawField, comparison: drawComparison };
  const hasWebGL = document.createElement("canvas").getContext("webgl");
  let field = null;
  for (const script of document.querySelectorAll('script[type="application/json"]')) {
    const data = JSON.parse(script.textContent), figure = script.parentNode;
    if (data.points?.length === 3 && !hasWebGL) continue; // A solid then keeps its picture.
    if (data.kind === "field") field = data;
    figure.querySelectorAll(".js-plotly-plot").forEach((one) => Plotly.purge(one));
    figure.querySelector(".live")?.remove();
    figure.classList.add("explored");
    await drawers[data.kind](add(figure, "div", { className: "live" }), data, field);
  }
}

// Labels and margins are laid out for one width, so another needs them anew.
let drawnAt = null, drawing = Promise.resolve(), pending;

function refresh() {
  drawing = drawing.then(async () => {
    if (drawnAt === document.body.clientWidth) return;
    drawnAt = document.body.clientWidth;
    document.body.classList.remove("drawn");
    await drawAll();
    document.body.classList.add("drawn");
  });
}

addEventListener("DOMContentLoaded", () => {
  refresh();
  addEventListener("resize", () => {
    clearTimeout(pending);
    pending = setTimeout(refresh, 300);
  });
});
