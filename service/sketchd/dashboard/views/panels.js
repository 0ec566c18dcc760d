// A panel is {node, show}, where `show` takes the answer of `factors` at each poll.

import { Watch } from "../api.js";
import { surface } from "../charts/frame.js";
import { heatMap } from "../charts/pixels.js";
import { spectrumPlot, variancePlot } from "../charts/plots.js";
import { caption, card, html, listing, options, setText } from "../dom.js";
import { count, percent } from "../format.js";
import { USABLE_ERROR, nameAt, range, rangeText, strongest } from "../measures.js";

const HEAT_MAP_COLUMNS = 48;
const ENOUGH_VARIANCE = 0.9;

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
  const chart = surface((size, factors) => variancePlot(size, sharesOf(factors)));
  const about = caption("");
  return {
    node: card("Explained variance", null, chart.node, about),
    show(factors) {
      chart.show(factors);
      let needed = 0;
      let sum = 0;
      for (const share of sharesOf(factors)) {
        if (sum >= ENOUGH_VARIANCE) break;
        needed += 1;
        sum += share;
      }
      const whole = factors.mean ? "variance" : "sum of squares";
      setText(about, `${needed === 1 ? "One factor explains" : `${needed} factors explain`} ${percent(sum)} of the ${whole}.`);
    },
  };
}

export function factorsPanel() {
  const body = html("tbody");
  const about = caption("");
  const table = listing(["Factor", "Explains", "For certain", "Likely error", ""], body);
  let shown = null;
  return {
    node: card("Factors", null, html("div", { class: "scrolling short" }, table), about),
    show(factors) {
      if (factors === shown) return;
      const { likely_errors: errors, advised_size: size } = (shown = factors);
      const isUsable = (at) => errors?.[at] <= USABLE_ERROR;
      const doubts = (at) => (errors ? [rangeText(factors, at), percent(errors[at], 2)] : ["unknown", "unknown"]);
      const cells = (share, at) => [at + 1, percent(share), ...doubts(at), isUsable(at) ? "" : "Do not rely on it"];
      body.replaceChildren(...sharesOf(factors).map((share, at) => html("tr", { class: !isUsable(at) && "marked" }, cells(share, at).map((cell) => html("td", {}, cell)))));
      setText(about, `A factor can be relied on if its variance is likely within ${percent(USABLE_ERROR)} of the truth.${size ? ` A new sketch of size ${count(size)} should settle all.` : ""}`);
    },
  };
}

function correlations(matrix) {
  const spread = matrix.map((row, at) => Math.sqrt(row[at]));
  return matrix.map((row, i) => row.map((value, j) => (spread[i] && spread[j] ? value / spread[i] / spread[j] : 0)));
}

export function covariancePanel(path, spec) {
  const watch = new Watch();
  const map = heatMap();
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
      answer = fresh;
      names = column_names;
      draw();
    },
  };
}
