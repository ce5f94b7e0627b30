// Draws the charts. Only numbers reach Plotly, which would read markup in a string.

const PALETTE = ["#56b4e9", "#f0a830", "#3ecf9a", "#e58ac0", "#f0e442", "#a99bff", "#ff7f50", "#c8d0dc"];
export const GRID = "#2a3342";
const MUTED = "#8f9bad";
const ALARM = "#ff6b6b";

export function colourOf(state, id) {
  const place = state.configured.indexOf(id);
  return PALETTE[(place < 0 ? id : place) % PALETTE.length];
}

export function draw(id, traces, x, y, more = {}) {
  const axis = { gridcolor: GRID, zeroline: false, fixedrange: true };
  const layout = {
    margin: { l: 46, r: 16, t: 8, b: 26, pad: 5 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: MUTED, size: 11 },
    showlegend: false,
    xaxis: { ...axis, ...x },
    yaxis: { ...axis, ...y },
    ...more,
  };
  const box = document.getElementById(id);
  Object.assign(layout, { width: box.clientWidth, height: box.clientHeight });
  Plotly.react(box, traces, layout, { displayModeBar: false });
}

export function drawNote(id, text) {
  const note = { text, showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 };
  draw(id, [], { visible: false }, { visible: false }, { annotations: [note] });
}

// Whole steps keep an axis still while the values jitter.
export function steadyRange(values, step) {
  const known = values.filter((value) => value !== null);
  if (!known.length) return [-step, step];
  const [low, high] = [Math.min(...known), Math.max(...known)];
  return [step * Math.floor(low / step - 0.2), step * Math.ceil(high / step + 0.2)];
}

export function drawLevels(state) {
  const levels = state.levels_dbfs;
  if (!levels) {
    drawNote("levels", "No samples yet");
    return;
  }
  const range = [Math.min(steadyRange(levels, 10)[0], -40), Math.max(steadyRange(levels, 10)[1], 0)];
  const dead = levels.flatMap((level, antenna) => (level === null ? [antenna] : []));
  const floor = { x: [-1, levels.length], y: [range[0], range[0]], mode: "lines", line: { width: 0 } };
  // One filled staircase draws much faster than a bar for each antenna.
  const stairs = {
    x0: -1, dx: 1, y: [null, ...levels, null].map((level) => level ?? range[0]), name: "",
    mode: "lines", fill: "tonexty", line: { shape: "hvh", width: 1, color: PALETTE[0] },
  };
  const crosses = {
    x: dead, y: dead.map(() => range[0] + 3), name: "no signal",
    mode: "markers", marker: { symbol: "x", size: 10, color: ALARM },
  };
  const dtick = Math.max(1, 2 ** Math.ceil(Math.log2(levels.length / 8)));
  draw("levels", [floor, stairs, crosses], { range: [-0.5, levels.length - 0.5], dtick }, { range });
}

function timeAxis(state) {
  return { range: [-state.window_s, 0], dtick: 15, ticksuffix: " s" };
}

export function drawHistory(state, name) {
  const traces = state.users.map((user) => {
    const y = user.history[name];
    // A line cannot show a value that has a gap on both sides.
    const alone = y.map((value, at) => (y[at - 1] == null && y[at + 1] == null ? value : null));
    const common = { x0: state.bin_s - state.window_s, dx: state.bin_s, name: `user ${Number(user.id)}` };
    const color = colourOf(state, user.id);
    return [
      { ...common, y, mode: "lines", line: { color, width: 1.6 } },
      { ...common, y: alone, mode: "markers", marker: { color, size: 4 } },
    ];
  }).flat();
  const values = state.users.flatMap((user) => user.history[name]);
  const axis = {
    cfo: { range: steadyRange(values, 0.1) },
    sinr_db: { range: steadyRange(values, 5) },
    error_rate: { range: [-0.02, 1].map((end) => end * steadyRange(values, 0.1)[1]), tickformat: ".0%" },
  }[name];
  draw(name, traces, timeAxis(state), axis);
}

export function drawLoad(state) {
  const line = (key, name, color) => ({ x: state.load.time_s, y: state.load[key], name, mode: "lines", line: { color } });
  draw(
    "load",
    [line("load", "load", PALETTE[0]), line("dropped", "frames dropped", ALARM), line("lost", "samples lost or skipped", PALETTE[1])],
    timeAxis(state),
    { range: [-0.02, 1.05], tickformat: ".0%" },
    { showlegend: true, legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" } },
  );
}

// Thousands of SVG markers would stall the page, so these go on a canvas.
export function drawConstellation(canvas, user, colour) {
  const size = (canvas.width = canvas.height = 300);
  const pen = canvas.getContext("2d");
  const place = (value) => size / 2 + (value * size) / 3.4;
  pen.fillStyle = GRID;
  pen.fillRect(0, size / 2 - 1, size, 2);
  pen.fillRect(size / 2 - 1, 0, 2, size);
  pen.fillStyle = user.heard ? colour : MUTED;
  pen.font = "24px system-ui, sans-serif";
  pen.fillText(`user ${user.id}`, 8, 26);
  const points = user.constellation;
  for (let at = 0; at < points.length; at += 2) {
    pen.fillRect(place(points[at]) - 2, place(-points[at + 1]) - 2, 4, 4);
  }
}
