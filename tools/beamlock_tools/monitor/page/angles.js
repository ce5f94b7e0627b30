// The angle spectrum: a curve for a line, a polar plot for a circle, and a map for a panel.
import { GRID, colourOf, draw, drawNote, steadyRange } from "./plots.js";

const CURVE = { color: "#dde3ec", width: 1.2 };
const MAP_RANGE_DB = 25;
const FIRST_PATH = { symbol: "diamond", size: 11, line: { color: "#11151c", width: 1 } };

const label = (user) => `user ${Number(user.id)}${user.side_uncertain ? ", side uncertain" : ""}`;

function firstPaths(state, users, place) {
  const known = users.filter((user) => user.direct_doa_deg !== null);
  const marker = { ...FIRST_PATH, color: known.map((user) => colourOf(state, user.id)) };
  return { ...place(known), mode: "markers", marker, name: "first path", cliponaxis: false };
}

function drawLine(state, users) {
  const range = steadyRange(state.spectrum_db, 10);
  const shapes = users.map((user) => {
    const half = Math.max(user.spread_deg ?? 0, 0.4);
    return {
      type: "rect", x0: user.doa_deg - half, x1: user.doa_deg + half, yref: "paper", y0: 0, y1: 1,
      fillcolor: colourOf(state, user.id), opacity: 0.25, line: { width: 0 }, layer: "below",
    };
  });
  // Neighbours' labels go on different lines.
  const annotations = users.map((user, at) => ({
    text: label(user), x: user.doa_deg, yref: "paper", y: 1, yanchor: "bottom",
    yshift: 14 * (at % 2), showarrow: false, font: { color: colourOf(state, user.id), size: 12 },
  }));
  const place = (known) => ({ x: known.map((user) => user.direct_doa_deg), y: known.map(() => range[0]) });
  draw(
    "spectrum",
    [{ x: state.angles_deg, y: state.spectrum_db, name: "", line: CURVE }, firstPaths(state, users, place)],
    { range: [0, 180], dtick: 30, ticksuffix: "°" },
    { range },
    { shapes, annotations, margin: { l: 46, r: 16, t: 36, b: 26, pad: 5 } },
  );
}

function drawCircle(state, users) {
  const range = steadyRange(state.spectrum_db, 10);
  const spokes = users.map((user) => ({
    theta: [user.doa_deg, user.doa_deg], r: [range[0], 0.3 * range[0] + 0.7 * range[1]], name: "",
    mode: "lines+text", text: ["", label(user)], textposition: "top center", cliponaxis: false,
    line: { color: colourOf(state, user.id) }, textfont: { color: colourOf(state, user.id), size: 12 },
  }));
  const place = (known) => ({ theta: known.map((user) => user.direct_doa_deg), r: known.map(() => range[1]) });
  const curve = { theta: state.angles_deg, r: state.spectrum_db, mode: "lines", name: "", line: CURVE };
  const axis = { gridcolor: GRID, linecolor: GRID };
  draw(
    "spectrum",
    [curve, firstPaths(state, users, place), ...spokes].map((trace) => ({ ...trace, type: "scatterpolar" })),
    { visible: false },
    { visible: false },
    {
      polar: { bgcolor: "rgba(0,0,0,0)", radialaxis: { ...axis, range, dtick: 10 }, angularaxis: { ...axis, dtick: 30 } },
      margin: { l: 26, r: 26, t: 26, b: 26 },
    },
  );
}

function drawMap(state, users) {
  const [x, y, top] = [state.angles_deg, state.elevations_deg, Math.max(...state.spectrum_db)];
  const map = {
    type: "heatmap", x, y, z: y.map((_, row) => state.spectrum_db.slice(row * x.length, (row + 1) * x.length)),
    zmin: top - MAP_RANGE_DB, zmax: top, zsmooth: "fast", showscale: false, name: "",
    colorscale: [[0, "#11151c"], [1, "#8f9bad"]],
  };
  const colours = users.map((user) => colourOf(state, user.id));
  const centres = {
    x: users.map((user) => user.doa_deg), y: users.map((user) => user.elevation_deg ?? 0), name: "",
    mode: "markers+text", text: users.map(label), textposition: "top center", textfont: { color: colours, size: 12 },
    marker: { symbol: "circle-open", size: 18, color: colours, line: { width: 2 } },
  };
  const place = (known) => ({
    x: known.map((user) => user.direct_doa_deg), y: known.map((user) => user.direct_elevation_deg ?? 0),
  });
  const degrees = { dtick: 30, ticksuffix: "°" };
  draw(
    "spectrum",
    [map, firstPaths(state, users, place), centres],
    { ...degrees, range: [0, x.at(-1)] },
    { ...degrees, range: [-90, 90] },
  );
}

function whyNoSpectrum(state) {
  if (!state.levels_dbfs) return "No samples yet";
  return state.angles_deg ? "No angles until the reference user is heard" : "No angles: the array's geometry is unknown";
}

export function drawSpectrum(state) {
  const users = state.users.filter((user) => user.heard && user.doa_deg !== null);
  users.sort((a, b) => a.doa_deg - b.doa_deg);
  if (!state.spectrum_db) drawNote("spectrum", whyNoSpectrum(state));
  else if (state.elevations_deg) drawMap(state, users);
  else if (state.angles_deg.at(-1) > 180) drawCircle(state, users);
  else drawLine(state, users);
}
