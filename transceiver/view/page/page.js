// Shows each scene that the server sends. Nothing is kept from one to the next, so a new run starts clean.

import { byId, element, fill, showAllUsers, showCounters, showNumbers } from "./numbers.js";
import { showPanels } from "./panels.js";

const darkSystem = matchMedia("(prefers-color-scheme: dark)");
let scene = null, connected = false, pointer = null, isDue = false;

function badge(id, text, look = "") {
  byId(id).textContent = text;
  byId(id).className = `badge ${look}`;
}

function stateOf({ state, diagnosis, result }) {
  const failed = diagnosis && diagnosis.stage !== "interrupted";
  if (state === "ended") return failed ? ["The run has failed", "alarm"] : ["The run has ended"];
  if (!connected) return ["Connection lost", "alarm"];
  if (failed) return [isDown(result) ? "The link is down" : "The link is failing", "alarm"];
  return result?.frames.planned ? ["Running", "good"] : ["Starting", "caution"];
}

const isDown = (result) => result?.outages.at(-1)?.duration_s === null;

// It calls a radio silent only after a run that could mute it.
function transmissionOf({ state, source, diagnosis, result, settings }) {
  if (source !== "hardware") return ["No radio is transmitting"];
  const radioFailed = [diagnosis, isDown(result) && result.outages.at(-1)].some((each) => each?.stage === "radio");
  if (state === "ended" && !radioFailed) return ["This radio has stopped transmitting"];
  if (state === "ended" || !connected) return ["The radio may still be transmitting", "alarm"];
  if (state === "starting" || isDown(result)) return ["May transmit at any moment", "alarm"];
  return [`Transmitting at ${settings.radio.frequency / 1e6} MHz`, "alarm"];
}

function showHeader() {
  const { link, channel, waveform, frame, radio, run } = scene.settings, { diagnosis, result } = scene;
  const hardware = scene.source === "hardware", imposed = result?.imposed_channel;
  const virtual = Object.values(result?.radios ?? {}).some(({ details }) => details.virtual);
  badge("state", ...stateOf(scene));
  if (hardware) badge("source", imposed ? "Hardware, emulated channel" : "Hardware");
  else badge("source", virtual ? "Emulated, on virtual radios" : "Emulated", "caution");
  badge("transmit", ...transmissionOf(scene));
  document.title = `${byId("state").textContent} · AFDM link`;
  const parts = [waveform.kind.toUpperCase(), link.modulation.toUpperCase(), `N = ${waveform.subcarriers}`, link.estimator, link.precoder];
  if (radio.antennas > 1) parts.push(`${radio.antennas} antennas`);
  if (link.users > 1) parts.push(`${link.users} users`);
  if (frame.cycle) parts.push(`${+(1e3 * frame.cycle).toPrecision(4)} ms cycle`);
  const emulator = !hardware && !virtual && result;
  if (emulator || imposed) {
    const profile = imposed ?? channel.profile, speed = (!imposed && channel.user_speed) || `${Math.round(3.6 * channel.speed)} km/h`;
    // A file can give its own Dopplers, and so does a name such as eva70 or tdlc300-100.
    parts.push(`${profile.split(/[\\/]/).pop()} channel`, ...(/^awgn$|\.|^e..\d|\d-\d/.test(profile) ? [] : [speed]), `${channel.snr} dB`);
  }
  if (emulator) parts.push(run.realtime ? "real time" : "lock-step");
  byId("settings").textContent = parts.map((part) => part.replace(/ (dB|km\/h|ms)/, "\u00a0$1")).join(" · ");
  byId("diagnosis").hidden = !diagnosis;
  byId("diagnosis").className = diagnosis?.stage === "interrupted" ? "calm" : "";
  fill(byId("diagnosis"), diagnosis ? [`${diagnosis.stage}: ${diagnosis.message}`] : []);
  byId("notes").hidden = !result?.notes.length;
  fill(byId("notes").querySelector("ul"), result?.notes.map((note) => element("li", note)) ?? []);
}

// Offers these numbers, and returns the one that is chosen.
function choice(id, name, numbers, isShown = numbers.length > 1) {
  const select = byId(id), chosen = Number(select.value);
  fill(select, numbers.map((number) => new Option(`${name} ${number}`, number)));
  const number = numbers.includes(chosen) ? chosen : numbers[0];
  // Setting it would disturb a list that is open.
  if (select.value !== String(number)) select.value = number;
  select.hidden = !isShown;
  return number;
}

function draw() {
  isDue = false;
  if (!scene?.state) return;
  showHeader();
  const { link, radio, frame } = scene.settings, { result } = scene, upTo = (count) => [...Array(count).keys()];
  // A UE's own page has only that user, and none of the BS's antennas.
  const user = choice("user", "UE", scene.command === "ue" ? [result?.user ?? 0] : upTo(link.users), link.users > 1);
  const antenna = choice("antenna", "Antenna", upTo(scene.command === "ue" ? 1 : radio.antennas));
  const own = scene.users[user] ?? { series: {}, antennas: [] }, where = byId("antenna").hidden ? "" : ` at antenna ${antenna}`;
  byId("map-title").textContent = `Delay and Doppler${where}`;
  byId("rays-title").textContent = `The tracker's rays${where}`;
  document.querySelector("main").classList.toggle("stale", !connected && scene.state !== "ended");
  showNumbers(result?.users[user], scene.state === "running" && !isDown(result) ? own.recent : null, frame.cycle);
  showAllUsers(result?.users ?? []);
  showCounters(result, user);
  showPanels(scene, own, antenna, pointer);
}

function drawSoon() {
  if (!isDue) requestAnimationFrame(draw);
  isDue = true;
}

function applyLooks() {
  const { dataset, style } = document.documentElement;
  dataset.theme = byId("theme").value || (darkSystem.matches ? "dark" : "light");
  style.setProperty("--zoom", byId("zoom").value);
  drawSoon();
}

function connect() {
  const socket = new WebSocket(`ws://${location.host}/scene`);
  // It asks for each scene once the last is drawn, so a slow browser skips some and never falls behind.
  const ask = () => socket.readyState === WebSocket.OPEN && socket.send("next");
  socket.onopen = ask;
  socket.onmessage = ({ data }) => {
    scene = JSON.parse(data);
    connected = true;
    drawSoon();
    requestAnimationFrame(ask);
  };
  // The next run on this port takes over the page.
  socket.onclose = () => {
    connected = false;
    drawSoon();
    setTimeout(connect, 500);
  };
}

for (const id of ["theme", "zoom"]) {
  try {
    byId(id).value = localStorage[id] ?? byId(id).value;
    byId(id).addEventListener("change", () => (localStorage[id] = byId(id).value));
  } catch {
    // The browser blocks storage, so the choice lasts until the page is loaded again.
  }
}
// A finger's last place counts until the next touch.
for (const kind of ["pointermove", "pointerdown", "pointerout"]) {
  addEventListener(kind, (event) => {
    if (kind === "pointerout" && event.pointerType === "touch") return;
    pointer = kind !== "pointerout" && event.target.matches("canvas") ? event : null;
    drawSoon();
  });
}
addEventListener("change", applyLooks);
addEventListener("resize", drawSoon);
darkSystem.addEventListener("change", applyLooks);
applyLooks();
connect();
