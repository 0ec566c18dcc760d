// What the server remembers of a sketch. These panels take its history's points.

import { surface } from "../charts/frame.js";
import { timePlot } from "../charts/plots.js";
import { caption, card, setText } from "../dom.js";
import { number, percent } from "../format.js";

/** `seriesOf(point, before)` gives a point's values, or none. `least` keeps the axis from magnifying noise. */
function panel(title, about, seriesOf, text, least = 0) {
  const chart = surface((size, samples) => timePlot(size, samples, title, text, least));
  const note = caption("");
  let shown = null;
  return {
    node: card(title, null, chart.node, note),
    show(points) {
      if (points === shown) return;
      shown = points;
      const samples = points.map((point, at) => [1000 * point.time, seriesOf(point, points[at - 1])]).filter(([, values]) => values?.every(Number.isFinite));
      if (samples.length) chart.show(samples);
      setText(note, samples.length ? about : "Nothing recorded yet.");
    },
  };
}

export function historyPanels(spec, unit) {
  const pace = (point, before) => before && [Math.max(0, point[unit] - before[unit]) / (point.time - before.time)];
  return [
    spec.monitor && panel("Alarm rate", `The share of rows flagged. About ${percent(spec.monitor.rate)} is normal.`, (point) => [point.alarm_rate], percent, 4 * spec.monitor.rate),
    panel("Drift", "How much less the top factors of five to ten minutes before explain than the present ones.", (point) => [point.drift], percent, 0.05),
    panel("Leading singular values", "The five largest, over time.", (point) => point.singular_values, number),
    panel(`Pace`, `${unit === "rows" ? "Rows" : "Updates"} a second.`, pace, number),
  ].filter(Boolean);
}
