// The link's plots. Each is drawn on a `Plot`, and returns the parts of the line above it, or nothing if it has no data.

import { berText, byId, element, fillTable, fixed } from "./numbers.js";
import { Plot, minus } from "./plots.js";

const BER_FLOOR = -6, MAP_FLOOR = -30, SHOWN_S = 60, LEAST_S = 10, GAP_S = 4;
const pairs = (values) => Array.from({ length: values.length / 2 }, (_, i) => values.slice(2 * i, 2 * i + 2));
const nearest = (values, wanted) => values.reduce((best, value, i) => (Math.abs(value - wanted) < Math.abs(values[best] - wanted) ? i : best), 0);
const signed = (digits, unit = "") => (value) => `${+value?.toFixed(digits) > 0 ? "+" : ""}${fixed(digits, unit)(value)}`;

function constellation(plot, pointer, points, { regions, ideal_points }) {
  if (!points?.length) return;
  const ideal = pairs(ideal_points), reach = regions.qam_step ? 1.6 : 2.5, range = [-reach, reach];
  plot.axes({ range, label: "I" }, { range, label: "Q" }, { square: true });
  if (regions.qam_step) {
    const levels = [...new Set(ideal_points)].sort((a, b) => a - b);
    for (const edge of levels.slice(1).map((level) => level - regions.qam_step)) {
      plot.line([[edge, -reach], [edge, reach]], "muted");
      plot.line([[-reach, edge], [reach, edge]], "muted");
    }
  } else {
    for (const angle of ideal.map((_, i) => (2 * Math.PI * i) / ideal.length)) {
      plot.line([[0, 0], [2 * reach * Math.cos(angle), 2 * reach * Math.sin(angle)]], "muted");
    }
  }
  plot.dots(pairs(points), "downlink");
  for (const point of ideal) plot.ring(point, 0.3);
  const at = pointer && plot.under(pointer);
  return at ? [[`I ${signed(2)(at[0])}`], [`Q ${signed(2)(at[1])}`]] : [["○ ideal points"], ["— decision boundaries"]];
}

function delayDoppler(plot, pointer, { map, rays }) {
  if (!map) return;
  const { db, reach_hz, tap_us, first_us, carrier_offset_hz } = map;
  const kHz = db[0].map((_, j, all) => (reach_hz * ((2 * j) / (all.length - 1) - 1) - carrier_offset_hz) / 1e3);
  const us = db.map((_, i) => first_us + i * tap_us);
  // The axes show half of what the receiver searches, and grow if a strong path lies beyond that.
  const strong = db.flatMap((row, i) => row.flatMap((level, j) => (level > -20 ? [[kHz[j], us[i]]] : [])));
  const marks = rays.map((ray) => [ray.doppler_hz / 1e3, ray.delay_us]), all = [...strong, ...marks];
  const widest = Math.max(reach_hz / 2e3, ...all.map(([x]) => 1.1 * Math.abs(x)));
  const longest = Math.max((db.length / 2) * tap_us, ...all.map(([, y]) => y + tap_us));
  plot.axes({ range: [-widest, widest], label: "Doppler, kHz" }, { range: [-1.5 * tap_us, longest], label: "delay, µs" }, { spare: 3.6 });
  plot.heat(db, kHz, us, MAP_FLOOR);
  marks.forEach((mark, i) => plot.ring(mark, 0.7, String(i + 1)));
  const at = pointer && plot.under(pointer);
  if (!at) return [[carrier_offset_hz ? `Less the UE's offset, ≈ ${signed(0, " Hz")(carrier_offset_hz)}` : "Delay from the first path"]];
  const row = nearest(us, at[1]), level = Math.abs(us[row] - at[1]) < tap_us ? db[row][nearest(kHz, at[0])] : MAP_FLOOR;
  return [[fixed(1, " µs")(at[1])], [signed(0, " Hz")(1e3 * at[0])], [level > MAP_FLOOR ? `${minus(level)} dB` : `under ${minus(MAP_FLOOR)} dB`]];
}

// Each curve is [name, colour, points]. The y axis covers at least its `range`. Values are the latest, or the pointer's.
function curves(plot, pointer, all, x, y) {
  const inRange = ([at, value]) => value !== null && at >= x.range[0];
  const shown = all.filter(([, , points]) => points?.some(inRange)), place = y.place ?? ((value) => value);
  if (!shown.length) return;
  const values = shown.flatMap(([, , points]) => points.filter(inRange).map(([, value]) => place(value)));
  plot.axes(x, { ...y, range: [Math.floor(Math.min(y.range[0], ...values)), Math.ceil(Math.max(y.range[1], ...values))] });
  const at = pointer && plot.under(pointer)?.[0], isPointed = Number.isFinite(at);
  if (isPointed) plot.line(plot.yRange.map((value) => [at, value]), "muted");
  const parts = shown.map(([name, colour, points]) => {
    plot.line(points.map(([where, value]) => [where, value === null ? null : place(value)]), colour, 1.5);
    const [, value] = isPointed ? points[nearest(points.map(([where]) => where), at)] : points.findLast(inRange);
    return [isPointed || x.hasLatest ? `${name} ${y.value(value)}` : `— ${name}`, colour];
  });
  return isPointed ? [...parts, [`at ${x.value(at)}`]] : parts;
}

function spectrum(plot, pointer, own, antenna) {
  const half = own.sample_rate_hz / 2e6, over = (levels) => levels?.map((db, i) => [half * ((2 * i) / levels.length - 1), db]);
  const all = [["UE", "downlink", over(own.spectrum)], ["BS", "uplink", over(antenna.spectrum)]];
  const x = { range: [-half, half], label: "MHz from the oscillator", value: signed(2, " MHz") };
  return curves(plot, pointer, all, x, { range: [-70, -30], label: "dBFS", value: fixed(1, " dBFS") });
}

// The time plots, which share one axis. Only the last has its numbers.
function history(given, { lead_ms: leadMs, source, settings }) {
  const withGaps = (points) => points.flatMap(([at, value], i) => (at - points[i - 1]?.[0] > GAP_S ? [[at - GAP_S / 2, null], [at, value]] : [[at, value]]));
  const series = Object.fromEntries(Object.entries(given).map(([name, points]) => [name, withGaps(points)]));
  const all = Object.values(series), began = Math.min(...all.map((points) => points[0][0]));
  const now = Math.max(began + LEAST_S, ...all.map((points) => points.at(-1)[0]));
  const x = { range: [Math.max(began, now - SHOWN_S), now], value: fixed(1, " s"), hasLatest: true };
  const both = (name) => ["downlink", "uplink"].map((way) => [way, way, series[`${way}_${name}`]]);
  const ber = {
    range: [BER_FLOOR, 0], step: 1, value: berText,
    place: (value) => Math.max(Math.log10(value), BER_FLOOR), text: (power) => (power === BER_FLOOR ? "none" : power ? `1e${power}` : "1"),
  };
  const errors = [["expected", "downlink", series.prediction], ["measured", "text", series.measured_prediction]];
  // In lock-step the air waits for the BS.
  const lead = source === "hardware" || settings.run.realtime ? ["lead", "bad"] : ["lead (lock-step)", "muted"];
  const times = [["slowest slot", "downlink", series.turnaround], [...lead, series.turnaround?.map(([at]) => [at, leadMs])]];
  const plots = {
    ber: [both("ber"), ber],
    snr: [both("snr"), { range: [0, 30], value: fixed(1) }],
    prediction: [errors, { range: [-40, 0], value: fixed(1) }],
    turnaround: [times, { range: [0, 1.2 * leadMs], value: fixed(2) }],
  };
  const last = Object.keys(plots).findLast((id) => !byId(id).parentElement.hidden);
  return Object.fromEntries(Object.entries(plots).map(([id, [lines, y]]) => [
    id, (plot, pointer) => curves(plot, pointer, lines, { ...x, label: id === last && "seconds" }, y),
  ]));
}

function showRays({ map, rays = [] }, absence) {
  const rows = rays.map((ray, i) => [
    String(i + 1), fixed(2, " µs")(ray.delay_us), signed(0, " Hz")(ray.doppler_hz), signed(0, " km/h")(ray.speed_km_h), fixed(1, " dB")(ray.power_db),
  ]);
  fillTable(byId("rays").querySelector("table"), ["Ray", "Delay", "Doppler", "Speed", "Power"], rows);
  const hint = rows.length ? "The speed is that at which the path gets shorter." : "No steady rays stand apart in this frame, as on a fading channel.";
  byId("rays").querySelector(".hint").textContent = map ? hint : absence;
}

// `own` is the chosen user's part of the scene, and `pointer` the last pointer event on a canvas.
export function showPanels(scene, own, antennaNumber, pointer) {
  const antenna = own.antennas[antennaNumber] ?? {}, nothing = "Nothing received";
  const shownBy = (end) => ([end, "loopback"].includes(scene.command) ? nothing : `Shown by afdm ${end} --view`);
  for (const id of ["prediction", "turnaround"]) byId(id).parentElement.hidden = scene.command === "ue";
  const panels = {
    constellation: (plot, at) => constellation(plot, at, own.points, scene),
    map: (plot, at) => delayDoppler(plot, at, antenna),
    spectrum: (plot, at) => spectrum(plot, at, own, antenna),
    ...history(own.series, scene),
  };
  const absences = { constellation: shownBy(scene.settings.link.precoder === "mmse-receiver" ? "bs" : "ue"), map: shownBy("bs") };
  for (const [id, paint] of Object.entries(panels)) {
    const canvas = byId(id), plot = new Plot(canvas);
    const parts = paint(plot, pointer?.target.closest("section") === canvas.closest("section") ? pointer : null);
    if (!parts) plot.notice(absences[id] ?? nothing);
    canvas.classList.toggle("drawn", Boolean(parts));
    canvas.previousElementSibling.replaceChildren(...(parts ?? []).map(([text, colour = "muted"]) => element("span", text, { className: colour })));
  }
  showRays(antenna, absences.map);
}
