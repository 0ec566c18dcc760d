// The top columns on two factors.

import { surface } from "../charts/frame.js";
import { scatterPlot } from "../charts/scatter.js";
import { caption, card } from "../dom.js";
import { columnIds, range, strongest } from "../measures.js";
import { choice } from "./panels.js";

const POINTS = 40;

export function mapPanel(rank, onChoose) {
  const factors = range(rank).map((at) => [at, `Factor ${at + 1}`]);
  const [across, up] = ["Across", "Up"].map((label) => choice(label, factors, () => chart.redraw()));
  let isFirst = true;

  function points(answer) {
    const { right, singular_values: values } = answer;
    const ids = columnIds(answer);
    const [xs, ys] = [across, up].map(({ value: at }) => ids.map((_, column) => (right[at]?.[column] ?? 0) * (values[at] ?? 0)));
    return strongest(xs.map((x, at) => Math.hypot(x, ys[at])), POINTS).map((at) => ({ name: ids[at], x: xs[at], y: ys[at] }));
  }

  const chart = surface((size, answer) => scatterPlot(size, points(answer), onChoose));
  chart.node.classList.add("tall");
  return {
    node: card("Map", [across, up], chart.node, caption("The columns that weigh most in these two factors. Those in one direction go together.")),
    show(answer) {
      if (isFirst) {
        // Of counts, the first factor is little more than popularity.
        const skipped = answer.singular_values[2] > 0 ? 1 : 0;
        across.value = skipped;
        up.value = Math.min(skipped + 1, rank - 1);
      }
      isFirst = false;
      chart.show(answer);
    },
  };
}
