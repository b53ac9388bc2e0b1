// Drawing on canvases, in the page's colours and text size. Nothing here knows about the link.

// From the lowest level to the highest. The lightness rises steadily, so that the scale reads without colour too.
const SCALE = [[22, 14, 64], [58, 72, 150], [28, 145, 150], [110, 205, 90], [255, 240, 90]];

const colourOf = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
export const minus = (text) => String(text).replace(/^-(?=[0.]*$)/, "").replace(/^-/, "−");

// One canvas, cleared. After `axes`, all positions are in the axes' units.
export class Plot {
  constructor(canvas) {
    this.width = canvas.clientWidth;
    this.height = canvas.clientHeight;
    canvas.width = this.width * devicePixelRatio;
    canvas.height = this.height * devicePixelRatio;
    this.canvas = canvas;
    this.em = 0.8 * parseFloat(getComputedStyle(document.documentElement).fontSize);
    this.pen = canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = `${this.em}px system-ui, sans-serif`;
    this.pen.textBaseline = "middle";
  }

  notice(text) {
    this.#write(text, this.width / 2, this.height / 2, "center");
  }

  // An axis is {range, label, text, step}. With no label, the x axis has no numbers either: a plot below has them.
  axes(x, y, { square = false, spare = 0 } = {}) {
    const { em } = this;
    let left = 3.8 * em, right = this.width - (1 + spare) * em, top = 0.7 * em, bottom = this.height - (x.label ? 2.8 : 0.7) * em;
    if (square) {
      const excess = (right - left - (bottom - top)) / 2;
      if (excess > 0) [left, right] = [left + excess, right - excess];
      else [top, bottom] = [top - excess, bottom + excess];
    }
    Object.assign(this, { left, right, top, bottom, xRange: x.range, yRange: y.range });
    for (const tick of ticks(x.range, (right - left) / (3.5 * em))) {
      this.line([[tick, y.range[0]], [tick, y.range[1]]], "grid");
      if (x.label) this.#write(minus(tick), this.x(tick), bottom + em, "center");
    }
    for (const tick of ticks(y.range, (bottom - top) / (1.5 * em), y.step)) {
      this.line([[x.range[0], tick], [x.range[1], tick]], "grid");
      this.#write((y.text ?? minus)(tick), left - 0.4 * em, this.y(tick), "right");
    }
    if (x.label) this.#write(x.label, (left + right) / 2, bottom + 2.2 * em, "center");
    if (y.label) {
      this.pen.save();
      this.pen.rotate(-Math.PI / 2);
      this.#write(y.label, -(top + bottom) / 2, left - 3.1 * em, "center");
      this.pen.restore();
    }
  }

  x(value) {
    return this.left + shareOf(value, this.xRange) * (this.right - this.left);
  }

  y(value) {
    return this.bottom - shareOf(value, this.yRange) * (this.bottom - this.top);
  }

  // The [x, y] under a place in the window, or null if that is beside the axes.
  under({ clientX, clientY }) {
    const box = this.canvas.getBoundingClientRect();
    const across = shareOf(clientX - box.left, [this.left, this.right]), up = shareOf(clientY - box.top, [this.bottom, this.top]);
    return across < 0 || across > 1 ? null : [valueAt(across, this.xRange), valueAt(up, this.yRange)];
  }

  // A y of null leaves a gap.
  line(points, colour, thickness = 1) {
    this.#inside((pen) => {
      points.forEach(([x, y], i) => {
        if (y === null) return;
        if ((points[i - 1]?.[1] ?? null) === null) pen.moveTo(this.x(x) - 0.01, this.y(y));
        pen.lineTo(this.x(x), this.y(y));
      });
      Object.assign(pen, { strokeStyle: colourOf(colour), lineWidth: (thickness * this.em) / 11, lineJoin: "round", lineCap: "round" });
      pen.stroke();
    });
  }

  dots(points, colour) {
    const size = this.em / 5;
    this.#inside((pen) => {
      Object.assign(pen, { fillStyle: colourOf(colour), globalAlpha: 0.55 });
      for (const [x, y] of points) pen.fillRect(this.x(x) - size / 2, this.y(y) - size / 2, size, size);
    });
  }

  // White on black, so that it stands out on any ground. A label needs a dark one.
  ring([x, y], size, label = "") {
    const radius = size * this.em;
    this.#inside((pen) => {
      pen.arc(this.x(x), this.y(y), radius, 0, 2 * Math.PI);
      for (const [strokeStyle, share] of [["#000", 0.3], ["#fff", 0.13]]) Object.assign(pen, { strokeStyle, lineWidth: share * this.em }).stroke();
      this.#write(label, this.x(x) + radius + this.em / 2, this.y(y), "left", "#fff");
    });
  }

  // `rows` has levels from `floor` to 0 dB, centred on these `xs` and `ys`. The colour scale needs 4 `spare`.
  heat(rows, xs, ys, floor) {
    const { em, pen, top, bottom, right } = this;
    const width = this.x(xs[1]) - this.x(xs[0]), height = ys.length > 1 ? this.y(ys[0]) - this.y(ys[1]) : bottom - top;
    this.#inside(() => {
      pen.fillStyle = shade(0);
      pen.fillRect(0, 0, this.width, this.height);
      rows.forEach((row, i) => row.forEach((level, j) => {
        if (level <= floor) return;
        pen.fillStyle = shade(1 - level / floor);
        pen.fillRect(this.x(xs[j]) - width / 2, this.y(ys[i]) - height / 2, width + 0.6, height + 0.6);
      }));
    });
    pen.fillStyle = pen.createLinearGradient(0, bottom, 0, top);
    SCALE.forEach((_, i) => pen.fillStyle.addColorStop(i / (SCALE.length - 1), shade(i / (SCALE.length - 1))));
    pen.fillRect(right + 0.6 * em, top, 0.8 * em, bottom - top);
    for (const level of ticks([floor, 0], 3)) {
      this.#write(level ? minus(level) : "0 dB", right + 1.8 * em, top + (level / floor) * (bottom - top), "left");
    }
  }

  #inside(paint) {
    const { pen, left, right, top, bottom } = this;
    pen.save();
    pen.beginPath();
    pen.rect(left - 1, top - 1, right - left + 2, bottom - top + 2);
    pen.clip();
    pen.beginPath();
    paint(pen);
    pen.restore();
  }

  #write(text, x, y, textAlign, fillStyle = colourOf("muted")) {
    Object.assign(this.pen, { textAlign, fillStyle }).fillText(text, x, y);
  }
}

const shareOf = (value, [low, high]) => (value - low) / (high - low);
const valueAt = (share, [low, high]) => low + share * (high - low);

function shade(share) {
  const at = share * (SCALE.length - 1), below = Math.min(Math.floor(at), SCALE.length - 2);
  return `rgb(${SCALE[below].map((part, i) => valueAt(at - below, [part, SCALE[below + 1][i]])).join(" ")})`;
}

// Round values that divide the range into at most so many parts.
function ticks([low, high], parts, least = 0) {
  const rough = Math.max((high - low) / Math.min(Math.max(parts, 2), 8), least), unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => +((first + i) * step).toPrecision(6));
}
