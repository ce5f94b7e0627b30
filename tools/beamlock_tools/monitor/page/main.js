// Asks for the state a few times a second. All text goes in through textContent.
import { drawSpectrum } from "./angles.js";
import { colourOf, drawConstellation, drawHistory, drawLevels, drawLoad } from "./plots.js";

const PERIOD_MS = 200;
const TIMEOUT_MS = 3000;
const COUNTERS = {
  frames: "frames found",
  frames_dropped: "frames dropped",
  frames_failed: "frames that failed a worker",
  frames_clipped: "frames clipped",
  samples_lost: "samples lost",
  samples_skipped: "samples skipped",
  retries_skipped: "further attempts skipped",
  bad_messages: "bad messages",
};

const element = (id) => document.getElementById(id);
const fixed = (value, digits) => (value === null ? "–" : value.toFixed(digits));
const bearing = (doa, elevation) => fixed(doa, 1) + (elevation === null ? "" : ` ↑${fixed(elevation, 1)}`);
const whole = (value) => value.toLocaleString("en");

function announce(text, mood, stale) {
  const banner = element("banner");
  if (banner.textContent !== text) banner.textContent = text;
  banner.className = mood;
  document.querySelector("main").classList.toggle("stale", stale);
}

function announceCondition(state) {
  const heard = state.users.filter((user) => user.heard).length;
  const silent = Math.round(state.silent_s);
  announce(...{
    waiting: ["No daemon yet. Is `beamlock run` up at this endpoint, and do its keys match?", "", true],
    gone: [`The daemon is gone: no word for ${silent} s. This is the last that it sent.`, "bad", true],
    ended: ["The stream has ended. This is the last that the daemon sent.", "", true],
    disconnected: ["The daemon has no source: it is waiting for its radio or sender.", "bad", false],
    nobody: ["Nobody is heard. The daemon is searching for frames.", "", false],
    receiving: [`Receiving ${heard} ${heard === 1 ? "user" : "users"}.`, "good", false],
  }[state.condition]);
}

function tableRow(cells, className) {
  const row = Object.assign(document.createElement("tr"), { className });
  for (const text of cells) row.insertCell().textContent = text;
  return row;
}

function showUsers(state) {
  element("users").replaceChildren(...state.users.map((user) => {
    const row = tableRow([
      `${user.id}${user.heard ? "" : " (silent)"}`,
      bearing(user.doa_deg, user.elevation_deg) + (user.side_uncertain ? " ?" : ""),
      bearing(user.direct_doa_deg, user.direct_elevation_deg), fixed(user.cfo, 3),
      fixed(user.cfo_hz, 0), fixed(user.snr_db, 1), fixed(user.sinr_db, 1),
      whole(user.frames), whole(user.failures),
    ], user.heard ? "" : "silent");
    row.cells[0].style.color = colourOf(state, user.id);
    return row;
  }));
  const unheard = state.configured.filter((id) => !state.users.some((user) => user.id === id));
  element("users-note").textContent = state.users_left_out
    ? `only the first ${state.users.length} heard are shown`
    : unheard.length ? `not heard yet: ${unheard.join(", ")}` : "";

  const box = element("constellations");
  while (box.children.length < state.users.length) box.append(document.createElement("canvas"));
  while (box.children.length > state.users.length) box.lastChild.remove();
  state.users.forEach((user, at) => drawConstellation(box.children[at], user, colourOf(state, user.id)));
}

function showCalibration(state) {
  const age = state.calibration_age_s;
  element("calibration").textContent = state.calibrated === null ? ""
    : !state.calibrated ? "not calibrated"
    : age === null ? "calibrated by a file" : `calibrated ${age.toFixed(1)} s ago`;
}

function showCounters({ counters, lag_s, remedies }) {
  element("counters").replaceChildren(...(counters ? [
    ...Object.entries(COUNTERS).map(([key, label]) =>
      tableRow([label, whole(counters[key])], key !== "frames" && counters[key] ? "alarm" : "")),
    tableRow(["lag, ms", fixed(1000 * lag_s, 0)], ""),
    ...Object.entries(remedies).map(([name, { tried, won }]) =>
      tableRow([`remedy ${name}: won / tried`, `${whole(won)} / ${whole(tried)}`], "")),
  ] : []));
}

// The slow charts take turns, so that no single update keeps the browser busy for long.
const slowCharts = [
  (state) => drawHistory(state, "cfo"),
  (state) => drawHistory(state, "sinr_db"),
  (state) => drawHistory(state, "error_rate"),
  drawLevels,
  drawLoad,
];
let updates = 0;

function show(state) {
  window.onresize = () => [drawSpectrum, ...slowCharts].forEach((chart) => chart(state));
  element("endpoint").textContent = state.endpoint;
  announceCondition(state);
  showUsers(state);
  showCalibration(state);
  showCounters(state);
  drawSpectrum(state);
  for (const chart of updates ? [slowCharts[updates % slowCharts.length]] : slowCharts) chart(state);
  document.body.dataset.updates = ++updates;
}

async function fetchState() {
  try {
    return await (await fetch("state", { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
  } catch {
    return null;
  }
}

async function update() {
  const due = performance.now() + PERIOD_MS;
  try {
    const state = await fetchState();
    if (state) show(state);
    else announce("The monitor is gone: `beamlock monitor` does not answer.", "bad", true);
  } finally {
    // An animation frame never comes in a hidden tab, which then costs nothing.
    setTimeout(() => requestAnimationFrame(update), due - performance.now());
  }
}

update();
