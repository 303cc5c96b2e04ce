// Draws the panels of charts.py on one time axis. All text goes in as text, never as markup.
"use strict";

const HEIGHTS = { row: 16, strip: 38, medium: 72, tall: 150 };
const HOUR = 3600;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function figure(value) {
  const digits = Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
  return (Math.round(value * 1e4) / 1e4 + 0).toLocaleString("en-US", digits);
}

const formats = new Map();
function wallClock(zone, seconds) {
  if (!formats.has(zone)) {
    const parts = { weekday: "short", day: "numeric", month: "short", hour: "2-digit", minute: "2-digit" };
    formats.set(zone, new Intl.DateTimeFormat("en-GB", { timeZone: zone, hourCycle: "h23", ...parts }));
  }
  const of = Object.fromEntries(formats.get(zone).formatToParts(seconds * 1000).map((p) => [p.type, p.value]));
  return { ...of, time: `${of.hour}:${of.minute}`, date: `${of.weekday} ${of.day} ${of.month}` };
}

class Chart {
  constructor(host) {
    this.readout = html("output");
    this.picture = svg("svg", { tabindex: 0, role: "group", "aria-label": "Charts. The arrow keys read values; + and - zoom." });
    const button = (text, label, act) => {
      const node = html("button", { type: "button", "aria-label": label, title: label }, text);
      node.onclick = act;
      return node;
    };
    host.append(
      html("div", { class: "tools" }, this.readout,
        button("←", "Earlier", () => this.move(1, -0.5)), button("→", "Later", () => this.move(1, 0.5)),
        button("+", "Zoom in", () => this.move(0.5, 0)), button("−", "Zoom out", () => this.move(2, 0))),
      this.picture);
    this.zoomed = this.cursor = null;
    this.picture.onpointermove = this.picture.onpointerdown = (event) =>
      this.point(this.time(event.clientX - this.picture.getBoundingClientRect().left));
    this.picture.onpointerleave = (event) => event.pointerType === "mouse" && this.point(null);
    this.picture.onkeydown = (event) => this.press(event);
    new ResizeObserver(() => this.data && this.width !== this.picture.clientWidth && this.draw()).observe(host);
  }

  show(data) {
    this.data = data;
    this.draw();
  }

  get span() {
    const { start, end } = this.data, length = Math.min(this.zoomed?.length ?? Infinity, end - start);
    const from = Math.min(Math.max(this.zoomed?.from ?? start, start), end - length);
    return [from, from + length];
  }

  x(time) {
    const [from, to] = this.span;
    return this.left + ((Math.min(Math.max(time, from), to) - from) / (to - from)) * (this.right - this.left);
  }

  time(x) {
    const [from, to] = this.span;
    return x < this.left || x >= this.right ? null : from + ((x - this.left) / (this.right - this.left)) * (to - from);
  }

  move(factor, shift) {
    const [from, to] = this.span, length = Math.max((to - from) * factor, Math.min(HOUR, to - from));
    const middle = (factor < 1 && this.cursor) || (from + to) / 2;
    const whole = length >= this.data.end - this.data.start;
    this.zoomed = whole ? null : { from: middle - length / 2 + shift * length, length };
    this.draw();
  }

  press(event) {
    const [from, to] = this.span, at = this.moment, stride = 900 * Math.ceil((to - from) / 900 / 200);
    const actions = {
      ArrowLeft: () => this.point(Math.max(Math.ceil(at / stride - 1) * stride, from)),
      ArrowRight: () => this.point(Math.min(Math.floor(at / stride + 1) * stride, to - 1)),
      PageUp: () => this.move(1, -0.5), PageDown: () => this.move(1, 0.5),
      Home: () => this.point(from), End: () => this.point(to - 1), Escape: () => this.point(null),
      "+": () => this.move(0.5, 0), "-": () => this.move(2, 0),
    };
    if (actions[event.key] && !event.ctrlKey && !event.metaKey && !event.altKey) {
      event.preventDefault();
      actions[event.key]();
    }
  }

  get moment() {
    const [from, to] = this.span;
    return [this.cursor, this.data.now].find((time) => time != null && time >= from && time < to) ?? from;
  }

  // Writes each panel's values at one moment beside it.
  point(time) {
    if (!this.data) return;
    this.cursor = time;
    const at = this.moment, clock = wallClock(this.data.zone, at), x = this.x(at);
    for (const [node, text] of this.readings) node.textContent = text(at);
    const missed = (this.data.trouble ?? []).filter((bar) => bar.start <= at && at <= bar.end && time != null);
    const heading = `Values ${at === this.data.now ? "now," : "at"} ${clock.date} ${clock.time}`;
    this.readout.setAttribute("aria-live", time == null ? "off" : "polite");
    this.readout.textContent = [heading, ...missed.slice(0, 1).map((bar) => bar.label)].join(" · ");
    filled(this.hair, { x1: x, x2: x, visibility: time == null ? "hidden" : "visible" }, []);
  }

  draw() {
    this.width = this.picture.clientWidth || 900;
    [this.left, this.right, this.readings] = [this.width < 600 ? 150 : 215, this.width - 48, []];
    const panels = [];
    let y = 24, group = this.data.panels[0].group;
    for (const panel of this.data.panels) {
      if (panel.group !== group) {
        panels.push(svg("text", { class: "group", y: y + 12 }, (group = panel.group)));
        y += 19;
      }
      const height = HEIGHTS[panel.size ?? "strip"], node = svg("g", { "data-panel": panel.title, transform: `translate(0 ${y})` });
      node.append(svg("line", { class: "rule", x1: this.left, x2: this.right, y1: height, y2: height }));
      if (panel.size === "row") this.drawBars(node, panel, height);
      else this.drawLines(node, panel, height);
      panels.push(node);
      y += height + (panel.size === "row" ? 4 : 11);
    }
    const [from, to] = this.span, now = this.data.now;
    const missed = (this.data.trouble ?? []).filter((bar) => bar.end >= from && bar.start <= to).map((bar) =>
      svg("rect", { class: "missed", x: this.x(bar.start) - 2, width: this.x(bar.end) - this.x(bar.start) + 4, y: 18, height: y - 18 }));
    const present = now != null && now >= from && now <= to ? [svg("line", { class: "now", x1: this.x(now), x2: this.x(now), y1: 16, y2: y })] : [];
    this.hair = svg("line", { class: "cursor", y1: 18, y2: y });
    this.picture.replaceChildren(...this.axis(y), ...missed, ...panels, ...present, this.hair);
    this.picture.setAttribute("height", y + 16);
    this.point(this.cursor);
  }

  axis(bottom) {
    const [from, to] = this.span, most = (this.right - this.left) / 62, nodes = [];
    const every = [0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 168, 720].find((hours) => (to - from) / HOUR / hours <= most) ?? 2160;
    let days = 0;
    // Hours are those of the site's clock, whose offset may change, and need not be whole.
    for (let time = Math.ceil(from / 900) * 900; time <= to; time += 900) {
      const clock = wallClock(this.data.zone, time), hour = +clock.hour + clock.minute / 60;
      if (hour % Math.min(every, 24)) continue;
      const x = this.x(time), label = hour ? clock.time : `${clock.day} ${clock.month}`;
      if (every >= 24) time += 22 * HOUR;
      if (every > 24 && days++ % (every / 24)) continue;
      nodes.push(svg("line", { class: hour || every >= 24 ? "rule" : "midnight", x1: x, x2: x, y1: 18, y2: bottom }),
        ...[12, bottom + 13].map((y) => svg("text", { x, y, "text-anchor": "middle" }, label)));
    }
    return nodes;
  }

  title(node, text, letters) {
    const shown = text.length > letters ? `${text.slice(0, letters - 1)}…` : text;
    node.append(svg("text", { class: "title", y: 11 }, shown, svg("title", {}, text)));
  }

  reading(node, attributes, text) {
    this.readings.push([node.appendChild(svg("text", attributes)), text]);
  }

  drawBars(node, panel, height) {
    const [from, to] = this.span, bars = panel.bars ?? [];
    this.title(node, panel.title, this.left > 200 ? 16 : 19);
    if (this.left > 200) this.reading(node, { x: this.left - 8, y: 11, "text-anchor": "end" }, (at) =>
      (bars.find((bar) => bar.start <= at && at < bar.end)?.label ?? "").slice(0, 13));
    for (const bar of bars.filter((each) => each.end > from && each.start < to)) {
      const x = this.x(bar.start), width = this.x(bar.end) - x, tall = height * (bar.height ?? 1);
      const isTask = bar.task ?? false, shape = { x, width, y: height - tall, height: tall, "shape-rendering": "crispEdges" };
      node.append(svg("rect", { class: `${bar.role ?? "planned"} ${isTask ? "task" : ""}`, ...shape }, svg("title", {}, bar.label)));
      if (isTask && width > 6 * bar.label.length + 4)
        node.append(svg("text", { class: "inside", x: x + width / 2, y: 12, "text-anchor": "middle" }, bar.label));
    }
  }

  drawLines(node, panel, height) {
    const [from, to] = this.span, unit = panel.unit ?? "", large = height > HEIGHTS.strip;
    const lines = (panel.lines ?? []).map((line) => ({ ...line, seen: line.points.filter((p) => p[1] >= from && p[0] < to) }));
    let [low, high] = panel.from_zero ? [0, 0] : [Infinity, -Infinity];
    for (const [, , value] of lines.flatMap((line) => line.seen)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    const flat = !(high - low > 1e-9), grain = flat ? 1 : 10 ** Math.floor(Math.log10((high - low) / 3));
    if (!flat) [low, high] = [Math.floor(low / grain + 0.2) * grain + 0, Math.ceil(high / grain + (large ? 0.1 : -1e-6)) * grain];
    const y = (value) => (flat ? height / (low ? 2 : 1) : (height * (high - value)) / (high - low));
    const valueAt = (line, at) => line.points.find((p) => p[0] <= at && at < p[1] + (at === this.data.now && line.role === "measured"))?.[2];
    this.title(node, large ? `${panel.title}, ${unit}` : panel.title, this.left / 8);
    for (const value of !isFinite(low) ? [] : flat ? [low] : height > HEIGHTS.medium ? [low, (low + high) / 2, high] : [low, high])
      node.append(svg("text", { x: this.right + 4, y: Math.min(Math.max(y(value) + 4, 8), height + 1) }, tick(value)));
    lines.forEach((line, index) => {
      let path = "", end = null;
      for (const [a, b, value] of line.seen) {
        const [x1, x2, level] = [this.x(a), this.x(b), y(value)].map((pixels) => pixels.toFixed(1));
        path += line.at_ends ? `${a === end ? "L" : "M"}${x2} ${level}` : `${a === end ? "L" : "M"}${x1} ${level}H${x2}`;
        end = b;
      }
      node.append(svg("path", { class: line.role, d: path, "data-line": line.name }));
      if (!large) return;
      const row = 27 + 15 * index;
      node.append(svg("path", { class: line.role, d: `M0 ${row - 4}h16` }), svg("text", { x: 22, y: row }, line.name));
      this.reading(node, { x: this.left - 8, y: row, "text-anchor": "end", "data-value": line.name }, (at) => {
        const value = valueAt(line, at);
        return value == null ? "" : figure(value);
      });
    });
    if (!large) this.reading(node, { y: 27, "data-value": panel.title }, (at) => {
      const value = ["measured", "planned"].map((role) => lines.find((line) => line.role === role))
        .map((line) => line && valueAt(line, at)).find((found) => found != null);
      return value == null ? unit : `${figure(value)} ${unit}`;
    });
  }
}

const tick = (value) => value.toLocaleString("en-US", { maximumSignificantDigits: 3, notation: Math.abs(value) >= 1e4 ? "compact" : "standard" });
