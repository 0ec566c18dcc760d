// A panel is {node, show}, where `show` takes the answer of `factors` at each poll.

import { Watch } from "../api.js";
import { surface } from "../charts/frame.js";
import { heatMap } from "../charts/pixels.js";
import { driftPlot, spectrumPlot, variancePlot } from "../charts/plots.js";
import { caption, card, html, options, setText } from "../dom.js";
import { count, number, percent } from "../format.js";
import { Drift, nameAt, range, strongest } from "../measures.js";

const HEAT_MAP_COLUMNS = 48;
const DRIFT_RANK = 3;

export function choice(label, pairs, onchange) {
  return html("select", { "aria-label": label, onchange }, options(pairs));
}

export function spectrumPanel() {
  const scale = choice("Scale", [["linear", "Linear"], ["log", "Log"]], () => chart.redraw());
  const chart = surface((size, factors) => spectrumPlot(size, factors, scale.value === "log"));
  const about = caption("");
  return {
    node: card("Spectrum", scale, chart.node, about),
    show(factors) {
      chart.show(factors);
      const unbounded = factors.exact ? "Singular values of the whole matrix." : "Estimated singular values, with no guaranteed band.";
      setText(about, factors.intervals ? "Each true singular value lies in the shaded band." : unbounded);
    },
  };
}

/** Each factor's share of the sum of squares, of which the residual is the rest. */
function sharesOf({ explained_variance_ratio: given, singular_values: values, residual }) {
  const whole = Math.hypot(...values, residual ?? 0) || 1;
  return given ?? values.map((value) => (value / whole) ** 2);
}

export function variancePanel() {
  const [chart, about] = [surface((size, factors) => variancePlot(size, sharesOf(factors))), caption("")];
  return {
    node: card("Explained variance", null, chart.node, about),
    show(factors) {
      chart.show(factors);
      let [needed, sum] = [0, 0];
      for (const share of sharesOf(factors)) if (sum < 0.9) [needed, sum] = [needed + 1, sum + share];
      const whole = factors.mean ? "variance" : "sum of squares";
      setText(about, `${needed === 1 ? "One factor explains" : `${needed} factors explain`} ${percent(sum)} of the ${whole}.`);
    },
  };
}

export function driftPanel(rank) {
  const [drift, chart, about] = [new Drift(), surface(driftPlot), caption("")];
  let latest = null;
  function draw() {
    const angles = drift.angles(Number(span.value));
    chart.show(angles);
    setText(about, `Their span has turned ${number(angles.at(-1)[1])}° since ${new Date(angles[0][0]).toLocaleTimeString()}.`);
  }
  function show(factors) {
    drift.add((latest = factors));
    draw();
  }
  function restart() {
    drift.reset();
    show(latest);
  }
  const span = choice("Factors in the subspace", range(rank).map((at) => [at + 1, `Top ${at + 1}`]), draw);
  // The span of all the columns cannot turn.
  span.value = Math.max(1, Math.min(DRIFT_RANK, rank - 1));
  return { node: card("Drift", [span, html("button", { onclick: restart }, "Reset")], chart.node, about), show };
}

function correlations(matrix) {
  const spread = matrix.map((row, at) => Math.sqrt(row[at]));
  return matrix.map((row, i) => row.map((value, j) => (spread[i] && spread[j] ? value / spread[i] / spread[j] : 0)));
}

export function covariancePanel(path, spec) {
  const [watch, map] = [new Watch(), heatMap()];
  const scale = choice("Entries", [["raw", "AᵀA"], ["scaled", spec.center ? "Correlation" : "Cosine"]], draw);
  let columns = null;
  let answer = null;
  let names = null;
  function draw() {
    if (!answer) return;
    const matrix = scale.value === "raw" ? answer.covariance : correlations(answer.covariance);
    map.show({ matrix, names: columns.map((at) => nameAt(names, at)) });
  }
  const some = spec.dim > HEAT_MAP_COLUMNS && caption(`The ${HEAT_MAP_COLUMNS} of ${count(spec.dim)} columns that varied most when the page opened.`);
  return {
    node: card("Covariance", scale, map.node, some),
    async show({ right, singular_values: values, column_names }) {
      // Chosen once, so that the map holds still and its ETag applies.
      columns ??= strongest(range(spec.dim).map((at) => Math.hypot(...right.map((factor, k) => factor[at] * values[k]))), HEAT_MAP_COLUMNS).sort((a, b) => a - b);
      const fresh = await watch.readPaced(`${path}/covariance?columns=${columns.join(",")}`);
      if (fresh === answer && names === column_names) return;
      [answer, names] = [fresh, column_names];
      draw();
    },
  };
}
