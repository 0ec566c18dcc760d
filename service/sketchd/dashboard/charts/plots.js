import { svg } from "../dom.js";
import { count, number, percent } from "../format.js";
import { largest, range } from "../measures.js";
import { frame, linearAxis, logAxis } from "./frame.js";

const DAY_MS = 86_400_000;
/** Past this, a linear axis would press the threshold against the floor. */
const MOST_LINEAR_SCORE = 10;

const line = (points) => svg("polyline", { class: "line", points: points.join(" ") });
const area = (points, kind = "area") => svg("polygon", { class: kind, points: points.join(" ") });
const dots = (points) => points.map(([cx, cy]) => svg("circle", { class: "dot", cx, cy, r: 3 }));

/** A frame with one slot for each factor. */
function factorFrame(size, length, axis, tickText) {
  const share = (at) => (at + 0.5) / length;
  const every = Math.ceil((22 * length) / size.width);
  const labels = range(length).filter((at) => at % every === 0).map((at) => [share(at), String(at + 1)]);
  const { node, x, y } = frame(size, axis, labels, tickText);
  return { node, y, x: (at) => x(share(at)), slot: (x(1) - x(0)) / length };
}

export function spectrumPlot(size, { singular_values: values, intervals }, logarithmic) {
  const all = [...values, ...(intervals?.flat() ?? [])];
  const { node, x, y } = factorFrame(size, values.length, logarithmic ? logAxis(all) : linearAxis(largest(all)));
  const points = values.map((value, at) => [x(at), y(value)]);
  if (intervals) {
    const [low, high] = [0, 1].map((side) => intervals.map((interval, at) => [x(at), y(interval[side])]));
    node.append(area([...low, ...high.reverse()], "band"));
  }
  node.append(line(points), ...dots(points));
  const within = (at) => (intervals ? `, truly ${intervals[at].map(number).join(" to ")}` : "");
  const stops = values.map((value, at) => ({ x: x(at), text: `Factor ${at + 1}: ${number(value)}${within(at)}` }));
  return { node, stops, label: `Singular values from ${number(values[0])} down to ${number(values.at(-1))}` };
}

export function variancePlot(size, shares) {
  const axis = { ticks: [0, 0.25, 0.5, 0.75, 1], place: (share) => Math.min(share, 1) };
  const { node, x, y, slot } = factorFrame(size, shares.length, axis, percent);
  const width = Math.min(0.7 * slot, 40);
  let sum = 0;
  const sums = shares.map((share) => (sum += share));
  const points = sums.map((value, at) => [x(at), y(value)]);
  const bars = shares.map((share, at) => svg("rect", { class: "column", x: x(at) - width / 2, y: y(share), width, height: y(0) - y(share), rx: 2 }));
  node.append(...bars, line(points), ...dots(points));
  const stops = shares.map((share, at) => ({ x: x(at), text: `Factor ${at + 1}: ${percent(share)}, ${percent(sums[at])} so far` }));
  return { node, stops, label: `Shares of ${shares.length} factors, ${percent(sum)} in all` };
}

/** `samples` are [milliseconds, values], with one line for each place in the values. */
export function timePlot(size, samples, title, text, least) {
  const [[start], [end, latest]] = [samples[0], samples.at(-1)];
  const span = Math.max(end - start, 10_000);
  const clock = (time) => new Date(time).toLocaleString([], { timeStyle: "medium", dateStyle: Date.now() - start > DAY_MS ? "short" : undefined });
  const axis = linearAxis(Math.max(least, largest(samples.flatMap(([, values]) => values))));
  const { node, x, y } = frame(size, axis, [[0, clock(start), "start"], [1, clock(start + span), "end"]], text);
  const across = (time) => x((time - start) / span);
  for (const place of range(latest.length)) {
    const points = samples.map(([time, values]) => [across(time), y(values[place] ?? 0)]);
    if (latest.length === 1) node.append(area([[x(0), y(0)], ...points, [points.at(-1)[0], y(0)]]));
    node.append(line(points), ...dots(points.slice(-1)));
  }
  const listed = (values) => values.map((value) => text(value)).join(", ");
  const stops = samples.map(([time, values]) => ({ x: across(time), text: `${clock(time)}: ${listed(values)}` }));
  return { node, stops, label: `${title} over time, now ${listed(latest)}` };
}

/** A monitor's latest scores by row, against the threshold of 1 and over a band for each incident. */
export function scorePlot(size, { trace_row: rows, trace_score: scores, first_row: firsts, last_row: lasts }) {
  const [start, end] = [rows[0], rows.at(-1)];
  const top = Math.max(2, largest(scores));
  const axis = top > MOST_LINEAR_SCORE ? logAxis([0.1, top]) : linearAxis(top);
  const { node, x, y } = frame(size, axis, [[0, `row ${count(start)}`, "start"], [1, `row ${count(end)}`, "end"]]);
  const across = (row) => x(Math.min(1, Math.max(0, row - start) / Math.max(1, end - start)));
  const bands = firsts.flatMap((first, at) => (lasts[at] < start ? [] : [[across(first), Math.max(2, across(lasts[at]) - across(first))]]));
  node.append(...bands.map(([left, width]) => svg("rect", { class: "band", x: left, width, y: y(axis.ticks.at(-1)), height: y(0) - y(axis.ticks.at(-1)) })));
  node.append(svg("line", { class: "threshold", x1: x(0), x2: x(1), y1: y(1), y2: y(1) }), line(rows.map((row, at) => [across(row), y(scores[at])])));
  const stops = rows.map((row, at) => ({ x: across(row), text: `Row ${count(row)}: ${number(scores[at])}` }));
  return { node, stops, label: `The score against its threshold of 1, now ${number(scores.at(-1))}` };
}

export function sparkline(values, width = 96, height = 18) {
  const top = largest(values) || 1;
  const points = values.map((value, at) => [(width * at) / Math.max(1, values.length - 1), height - 1 - ((height - 3) * value) / top]);
  const shapes = values.length > 1 && [area([[0, height], ...points, [width, height]]), line(points)];
  return svg("svg", { class: "sparkline", width, height, "aria-hidden": "true" }, shapes);
}
