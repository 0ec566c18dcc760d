// What the plots share: a box that redraws to its size, axes, and reading values by pointer or arrow key.

import { html, setText, svg } from "../dom.js";
import { number } from "../format.js";
import { range } from "../measures.js";

const MARGIN = { top: 24, right: 12, bottom: 24, left: 46 };

/** `draw(size, data)` gives {node, label, stops}; each stop is {x, text}, a place whose value can be read. */
export function surface(draw) {
  const holder = html("div");
  const cursor = html("div", { class: "cursor", hidden: true });
  const readout = html("div", { class: "readout" });
  const node = html("div", { class: "plot", tabindex: 0, role: "group" }, holder, cursor, readout);
  let data = null;
  let stops = [];
  let chosen = null;

  function point(at) {
    chosen = at === null || !stops.length ? null : Math.max(0, Math.min(stops.length - 1, at));
    cursor.hidden = chosen === null;
    setText(readout, stops[chosen]?.text ?? "");
    if (chosen !== null) cursor.style.left = `${stops[chosen].x}px`;
  }
  function redraw() {
    if (!data || !node.clientWidth) return;
    const plot = draw({ width: node.clientWidth, height: node.clientHeight }, data);
    holder.replaceChildren(plot.node);
    node.setAttribute("aria-label", `${plot.label}. Arrow keys read the values.`);
    stops = plot.stops;
    point(chosen);
  }
  node.addEventListener("pointermove", (event) => {
    const distances = stops.map(({ x }) => Math.abs(event.clientX - node.getBoundingClientRect().left - x));
    point(distances.indexOf(Math.min(...distances)));
  });
  onArrows(node, readout, (across) => point(chosen === null ? 0 : chosen + across), () => point(null));
  new ResizeObserver(redraw).observe(node);
  return {
    node,
    redraw,
    show(next) {
      if (next === data) return;
      data = next;
      redraw();
    },
  };
}

/** Calls `move(across, down)` for an arrow key, and `leave` when the pointer or the focus goes. */
export function onArrows(node, readout, move, leave) {
  const steps = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  node.addEventListener("keydown", (event) => {
    if (!steps[event.key] || event.altKey) return;
    event.preventDefault();
    readout.setAttribute("aria-live", "polite");
    move(...steps[event.key]);
  });
  for (const type of ["pointerleave", "blur"]) {
    node.addEventListener(type, () => {
      readout.removeAttribute("aria-live");
      leave();
    });
  }
}

/** An axis from 0 to a round number: its ticks, and where a value lies between 0 and 1. */
export function linearAxis(top) {
  const rough = (top || 1) / 5;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * ([1, 2, 5].find((multiple) => multiple * decade >= rough) ?? 10);
  const steps = Math.ceil((top || 1) / step - 1e-9);
  return { ticks: range(steps + 1).map((at) => at * step), place: (value) => value / (steps * step) };
}

export function logAxis(values) {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  if (!powers.length) return linearAxis(1);
  const high = Math.ceil(Math.max(...powers));
  const low = Math.max(high - 8, Math.min(high - 1, Math.floor(Math.min(...powers))));
  return { ticks: range(high - low + 1).map((at) => 10 ** (low + at)), place: (value) => Math.max(0, (Math.log10(value) - low) / (high - low)) };
}

/** Grid lines and labels. `x` takes a share of the width, and `y` a value on the axis. */
export function frame({ width, height }, axis, labels, tickText = number) {
  const x = (share) => MARGIN.left + share * (width - MARGIN.left - MARGIN.right);
  const y = (value) => height - MARGIN.bottom - axis.place(value) * (height - MARGIN.top - MARGIN.bottom);
  const grid = axis.ticks.map((tick) => [
    svg("line", { class: "grid", x1: x(0), x2: x(1), y1: y(tick), y2: y(tick) }),
    svg("text", { x: x(0) - 8, y: y(tick) + 4, "text-anchor": "end" }, tickText(tick)),
  ]);
  const below = labels.map(([share, text, anchor = "middle"]) => svg("text", { x: x(share), y: height - 6, "text-anchor": anchor }, text));
  return { node: svg("svg", { width, height, "aria-hidden": "true" }, grid, below), x, y };
}
