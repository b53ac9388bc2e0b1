// The large numbers, the table of users and the counters. Text is only ever set as text.

import { minus } from "./plots.js";

export const byId = (id) => document.getElementById(id);

export function element(tag, children = [], properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...[children].flat());
  return made;
}

// A part that has not changed is left alone, so that its text can be selected.
export function fill(parent, children) {
  const fresh = parent.cloneNode();
  fresh.append(...children);
  if (!fresh.isEqualNode(parent)) parent.replaceChildren(...fresh.childNodes);
}

export function fillTable(table, heads, rows) {
  const row = (tag, cells) => element("tr", cells.map((cell) => element(tag, cell)));
  fill(table, rows.length ? [row("th", heads), ...rows.map((cells) => row("td", cells))] : []);
}

const known = (format) => (value) => (value === null || value === undefined ? "–" : format(value));
export const fixed = (digits, unit = "") => known((value) => `${minus(value.toFixed(digits))}${unit}`);
export const berText = known((ber) => (ber >= 0.01 ? ber.toPrecision(2) : ber ? ber.toExponential(1) : "0"));
const dbText = fixed(1, " dB"), countText = known((count) => count.toLocaleString("en"));
const rateText = known((bps) => (bps < 999_500 ? `${+(bps / 1e3).toPrecision(3)} kbit/s` : `${(bps / 1e6).toFixed(2)} Mbit/s`));
const percent = (part, whole) => `${+((100 * part) / (whole || 1)).toPrecision(2)} %`;

const FIGURES = [["ber", "Downlink BER", berText], ["snr_db", "Downlink SNR", dbText], ["goodput_bps", "Downlink goodput", rateText]];

// Each counter's name and meaning, by its key in the result. The stages come in the order of the signal.
const PASSED = {
  beacon_heard: ["Beacon heard", "The UE found the BS's beacon."],
  uplink_found: ["Uplink found", "The BS found the UE's pilots."],
  with_history: ["Tracked with history", "Earlier frames helped the prediction. They cannot if each has a new channel."],
  downlink_sent: ["Downlink sent", "The burst reached the radio in time."],
  downlink_locked: ["Downlink locked", "The UE locked on it, so the frame was delivered."],
};
const TROUBLES = {
  late: ["Downlink late", "The BS missed its transmit time, and the frame was lost."],
  uplink_late: ["Uplink late", "The UE missed its transmit time."],
  unpredictable: ["Unpredictable", "The expected prediction error was too large for the modulation."],
  fallback: ["Fallback", "Sent with a simpler precoder, or with none."],
  bs_clipped: ["Clipped at the BS", "Received samples were at full scale."],
  ue_clipped: ["Clipped at the UE", "Received samples were at full scale."],
};
const FRAMES = {
  planned: ["Planned", "All since the link came up."],
  delivered: ["Delivered", "The UE locked on them, whatever errors followed."],
  lost: ["Lost", "Their bits are not in the BER."],
};
const SLOTS = { ...FRAMES, late: ["Late", "The BS missed their transmit time."], fallback: TROUBLES.fallback };
const BAD = new Set(["lost", ...Object.keys(TROUBLES)]);

// While the link runs they are `recent`, and the whole run's stand below them.
export function showNumbers(counts, recent, hasCycles) {
  const tile = (id, title, span, value, hints, className = "") => element("section", [
    element("h2", [`${title} `, element("small", span)]), element("output", value, { id, className }),
    element("p", hints.filter(Boolean).map((hint) => element("span", hint)), { className: "hint" }),
  ]);
  const span = recent ? `last ${Math.round(recent.seconds)} s` : "whole run";
  const tiles = FIGURES.map(([key, title, text]) => {
    const { downlink, uplink } = recent ?? counts ?? {};
    const bits = key === "ber" && counts ? `In ${countText(counts.downlink.bits)} bits` : "";
    const whole = recent ? `Whole run ${text(counts.downlink[key])}` : bits;
    return tile(`large-${key}`, title, span, text(downlink?.[key]), [whole, `Uplink ${text(uplink?.[key])}`]);
  });
  const { frames, slots } = counts ?? {};
  const lostSlots = hasCycles && slots && `${percent(slots.lost, slots.planned)} of the slots`;
  const hints = frames ? [`${percent(frames.lost, frames.planned)} of ${countText(frames.planned)}`, lostSlots] : ["None planned yet"];
  const isLosing = (recent ?? frames)?.lost > 0;
  fill(byId("numbers"), [...tiles, tile("large-lost", "Lost frames", "whole run", countText(frames?.lost), hints, isLosing ? "bad" : "")]);
}

export function showAllUsers(users) {
  byId("all-users").hidden = users.length < 2;
  const rows = users.map(({ downlink, frames }, user) => [
    `UE ${user}`, ...FIGURES.map(([key, , text]) => text(downlink[key])), countText(frames.lost),
  ]);
  fillTable(byId("all-users").querySelector("table"), ["Downlink", "BER", "SNR", "Goodput", "Lost"], rows);
}

export function showCounters(result, user) {
  if (!result) return fill(byId("counters"), []);
  const { stages, settings, users } = result, { frames, slots, data } = users[user] ?? result;
  const [own, all] = users.length > 1 ? [` of UE ${user}`, ", all users"] : ["", ""];
  const rows = (names, counts) => Object.entries(names).map(([key, words]) => [...words, countText(counts[key]), BAD.has(key) && counts[key] > 0]);
  const of = (part, whole) => `${countText(part)} of ${countText(whole)}`;
  const groups = {
    [`Frames${own}`]: rows(FRAMES, frames),
    [`Downlink slots${own}`]: settings.frame.cycle ? rows(SLOTS, slots) : [],
    [`Data${own}`]: [
      data && ["Downlink packet errors", "They failed their CRC, or were in a lost burst.", of(data.downlink.packet_errors, data.downlink.packets)],
      data?.file && ["File bytes", "The UE has acknowledged them.", of(data.file.acknowledged, data.file.size)],
    ].filter(Boolean),
    [`How far the frames got${all}`]: rows(PASSED, stages),
    [`What went wrong in them${all}`]: rows(TROUBLES, stages),
  };
  fill(byId("counters"), Object.entries(groups).filter(([, list]) => list.length).map(([title, list]) => element("section", [
    element("h2", title),
    element("dl", list.flatMap(([name, meaning, count, isBad]) => [
      element("dt", [name, element("small", meaning)]), element("dd", count, { className: isBad ? "bad" : "" }),
    ])),
  ])));
}
