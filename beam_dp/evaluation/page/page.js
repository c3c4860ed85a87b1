"use strict";
const byId = (id) => document.getElementById(id);
const about = JSON.parse(byId("about").textContent), canvas = byId("chart");
const MINUTE = 6e4, HOUR = 60 * MINUTE, DAY = 24 * HOUR, LEFT = 56, BOTTOM = 26;
const SPANS = {All: Infinity, Year: 366 * DAY, Month: 31 * DAY, Week: 7 * DAY, Day: DAY, Hour: HOUR};
let series = null, from = 0, to = 0, dragged = null;

// The inverse of _packed.
async function unpack(blob, columns) {
  const text = atob(byId("blob" + blob).textContent), packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const plane = bytes.length / 6, rows = plane / columns;
  return Array.from({length: columns}, (_, column) => {
    const values = new Float64Array(rows);
    for (let i = 0, sum = 0; i < rows; i++) {
      let folded = 0;
      for (let byte = 5; byte >= 0; byte--) folded = folded * 256 + bytes[byte * plane + column * rows + i];
      values[i] = sum += folded % 2 ? -(folded + 1) / 2 : folded / 2;
    }
    return values;
  });
}

async function choose() {
  const output = about.outputs[byId("output").selectedIndex];
  const [[times], [steps, sizes, known, coverage]] =
    await Promise.all([unpack(output.times, 1), unpack(output.data, 4)]);
  if (output !== about.outputs[byId("output").selectedIndex]) return;
  const values = steps.map((n, i) => (known[i] ? n * output.step : NaN));
  const bands = sizes.map((n) => 1.96 * output.step * 2 ** (n / 32));
  const isFirst = !series;
  series = {times, values, bands, coverage, first: times[0] ?? about.end - HOUR};
  byId("description").textContent = output.about;
  show(isFirst ? series.first : from, isFirst ? Infinity : to - from);
  canvas.dataset.output = output.name;
}

function show(start, length) {
  const whole = about.end - series.first;
  length = Math.min(Math.max(length, Math.min(HOUR, 10 * whole / series.times.length)), whole);
  from = Math.min(Math.max(start, series.first), about.end - length);
  to = from + length;
  for (const button of byId("spans").children) {
    button.setAttribute("aria-pressed", Math.abs(Math.min(SPANS[button.textContent], whole) - length) < 1);
  }
  byId("readout").textContent = `${long(from)} to ${long(to)} (${about.zone})`;
  draw();
}

const format = (options) => new Intl.DateTimeFormat("en-GB", {timeZone: about.zone, ...options}).format;
const long = format({dateStyle: "medium", timeStyle: "short"}), digits = format({dateStyle: "short", timeStyle: "medium"});
const LABELS = [[365 * DAY, format({year: "numeric"})], [28 * DAY, format({month: "short", year: "2-digit"})],
  [DAY, format({day: "numeric", month: "short"})], [MINUTE, format({timeStyle: "short"})], [0, format({timeStyle: "medium"})]];

function offset(time) {
  const [day, month, year, hour, minute, second] = digits(time).match(/\d+/g).map(Number);
  return Date.UTC(year, month - 1, day, hour, minute, second) - Math.floor(time / 1000) * 1000;
}

// Round local times, about `most` of them.
function timeTicks(most) {
  const lengths = [1e3, 1e4, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 2 * DAY, 7 * DAY, 14 * DAY];
  const least = (to - from) / most, months = [1, 2, 3, 6, 12, 60].find((n) => n * 30 * DAY >= least) ?? 240;
  const length = lengths.find((each) => each >= least), begin = new Date(from + offset(from)), ticks = [];
  for (let i = 0; i <= most + 2; i++) {
    const local = length ? (Math.floor((+begin + 3 * DAY) / length) + i) * length - 3 * DAY
      : Date.UTC(begin.getUTCFullYear(), (Math.floor(begin.getUTCMonth() / months) + i) * months);
    const time = local - offset(local - offset(local));
    const size = length < DAY && local % DAY === 0 ? DAY : length ?? months * 31 * DAY;
    if (time >= from && time <= to) ticks.push([time, LABELS.find(([each]) => size >= each)[1](time)]);
  }
  return ticks;
}

// The last row that begins at or before a time.
function rowAt(time) {
  let low = 0, high = series.times.length;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (series.times[middle] <= time) low = middle; else high = middle;
  }
  return low;
}

// What each column of pixels shows.
function summarise(width) {
  const {times, values, bands, coverage} = series, columns = [];
  for (let x = 0; x < width && times.length; x++) {
    const first = rowAt(from + (to - from) * x / width), last = rowAt(from + (to - from) * (x + 1) / width - 1);
    const column = {low: Infinity, high: -Infinity, sum: 0, count: 0, rows: Math.max(last - first, 0) + 1, partly: false};
    for (let i = first; i < first + column.rows; i++) {
      if (Number.isNaN(values[i])) continue;
      column.low = Math.min(column.low, values[i] - bands[i]);
      column.high = Math.max(column.high, values[i] + bands[i]);
      column.sum += values[i];
      column.count++;
      column.partly ||= coverage[i] < 100;
    }
    columns.push(column);
  }
  return columns;
}

function draw() {
  const ratio = devicePixelRatio, width = canvas.clientWidth - LEFT - 8, height = canvas.clientHeight - BOTTOM;
  [canvas.width, canvas.height] = [canvas.clientWidth * ratio, canvas.clientHeight * ratio];
  const pen = canvas.getContext("2d"), columns = summarise(width);
  const low = Math.min(0, ...columns.map((c) => c.low)), high = Math.max(low + 1e-9, 0, ...columns.map((c) => c.high));
  const y = (value) => 8 + (height - 8) * (high - value) / (high - low);
  const fill = (colour, ...box) => { pen.fillStyle = colour; pen.fillRect(...box); };
  const write = (text, align, ...place) => { pen.fillStyle = "#444"; pen.textAlign = align; pen.fillText(text, ...place); };
  pen.scale(ratio, ratio);
  pen.font = "12px system-ui, sans-serif";
  columns.forEach((c, x) => {
    if (c.partly) fill("#fbe7b8", LEFT + x, 0, 1, height);
    if (c.count < c.rows) fill(`rgb(217 217 217 / ${Math.max(1 - c.count / c.rows, 0.3)})`, LEFT + x, 0, 1, height);
  });
  const unit = 10 ** Math.floor(Math.log10((high - low) / 5)), step = unit * [1, 2, 5, 10].find((n) => n * unit * 7 >= high - low);
  for (let n = Math.ceil(low / step); n * step <= high && high - low > 1e-9; n++) {
    fill(n ? "#00000018" : "#00000066", LEFT, Math.round(y(n * step)), width, 1);
    write((n * step + 0).toLocaleString("en", {notation: high >= 1e5 ? "compact" : "standard", maximumSignificantDigits: 4}), "right", LEFT - 6, y(n * step) + 4);
  }
  for (const [time, label] of timeTicks(Math.max(width / 80, 3))) {
    const x = LEFT + Math.round(width * (time - from) / (to - from));
    fill("#00000018", x, 0, 1, height + 4);
    write(label, x > LEFT + width - 20 ? "right" : "center", x, height + 18);
  }
  pen.beginPath();
  columns.forEach((c, x) => {
    if (!c.count) return;
    fill("#0072b24d", LEFT + x, y(c.high), 1, y(c.low) - y(c.high));
    if (!columns[x - 1]?.count) pen.moveTo(LEFT + x, y(c.sum / c.count));
    pen.lineTo(LEFT + x + 1, y(c.sum / c.count));
  });
  [pen.strokeStyle, pen.lineWidth, pen.lineJoin] = ["#0072b2", 1.5, "round"];
  pen.stroke();
}

const timeAt = (event) => from + (to - from) * Math.min(Math.max((event.offsetX - LEFT) / (canvas.clientWidth - LEFT - 8), 0), 0.9999);
const zoom = (factor, time = (from + to) / 2) => show(time - (time - from) * factor, (to - from) * factor);
const move = (share) => show(from + (to - from) * share, to - from);

function point(event) {
  const i = rowAt(timeAt(event)), band = series.bands[i], share = series.coverage[i];
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(band)), 0), 6);
  const number = (value) => value.toLocaleString("en", {maximumFractionDigits: decimals});
  const value = Number.isNaN(series.values[i]) ? "no value" : `${number(series.values[i])} ± ${number(band)}`;
  byId("readout").textContent = `${long(series.times[i])}: ${value}` + (share < 100 ? ` (${share}% measured)` : "");
}

about.outputs.forEach((output) => byId("output").add(new Option(output.name)));
byId("output").onchange = choose;
byId("earlier").onclick = () => move(-1);
byId("later").onclick = () => move(1);
choose().then(() => {
  for (const [name, length] of Object.entries(SPANS)) {
    if (name !== "All" && length >= about.end - series.first) continue;
    const button = byId("spans").appendChild(document.createElement("button"));
    button.textContent = name;
    button.onclick = () => show(name === "All" ? series.first : (from + to - length) / 2, length);
  }
  move(0);
  canvas.onpointerdown = (event) => { dragged = timeAt(event); canvas.setPointerCapture(event.pointerId); point(event); };
  canvas.onpointerup = canvas.onpointercancel = () => { dragged = null; };
  canvas.onpointermove = (event) => (dragged === null ? point(event) : show(from + dragged - timeAt(event), to - from));
  canvas.ondblclick = (event) => zoom(0.25, timeAt(event));
  canvas.onwheel = (event) => { event.preventDefault(); zoom(event.deltaY > 0 ? 1.3 : 1 / 1.3, timeAt(event)); };
  canvas.onkeydown = ({key}) => ({"+": () => zoom(0.5), "-": () => zoom(2), ArrowLeft: () => move(-0.25), ArrowRight: () => move(0.25)})[key]?.();
  addEventListener("resize", draw);
});
