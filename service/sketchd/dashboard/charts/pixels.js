// Matrices as pixels. Magnitude is opacity, so that one canvas suits both themes.

import { html, setText } from "../dom.js";
import { number } from "../format.js";
import { largest, range } from "../measures.js";
import { onArrows } from "./frame.js";

// As --positive and --negative in the style sheet.
const POSITIVE = [66, 110, 240];
const NEGATIVE = [235, 120, 35];
const MOST_LABELS = 16;

export function picture(values, width, label) {
  const top = largest(values) || 1;
  const image = new ImageData(width, values.length / width);
  values.forEach((value, at) => image.data.set([...(value < 0 ? NEGATIVE : POSITIVE), (255 * Math.abs(value)) / top], 4 * at));
  const canvas = html("canvas", { width, height: image.height, role: "img", "aria-label": label });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export function heatMap() {
  const labels = html("div", { class: "labels" });
  const holder = html("div");
  const marker = html("div", { class: "marker", hidden: true });
  const cells = html("div", { class: "cells", tabindex: 0, role: "group", "aria-label": "Heat map. Arrow keys read the entries." }, holder, marker);
  const low = html("span");
  const high = html("span");
  const readout = html("p", { class: "caption" });
  const legend = html("div", { class: "legend" }, high, html("span", { class: "ramp" }), low);
  let data = null;
  let chosen = null;

  function point(cell) {
    const length = data?.names.length;
    chosen = cell && length ? cell.map((at) => Math.max(0, Math.min(length - 1, at))) : null;
    marker.hidden = !chosen;
    if (!chosen) return setText(readout, "Point at a cell to read it. Columns run in the order of the rows.");
    const [[j, i], share] = [chosen, (cellCount) => `${(100 * cellCount) / length}%`];
    Object.assign(marker.style, { left: share(j), top: share(i), width: share(1), height: share(1) });
    setText(readout, `${data.names[i]} × ${data.names[j]}: ${number(data.matrix[i][j])}`);
  }
  cells.addEventListener("pointermove", (event) => {
    const box = cells.getBoundingClientRect();
    point([event.clientX - box.left, event.clientY - box.top].map((offset) => Math.floor((offset / box.width) * data?.names.length)));
  });
  onArrows(cells, readout, (across, down) => point(chosen ? [chosen[0] + across, chosen[1] + down] : [0, 0]), () => point(null));

  function show(next) {
    const { matrix, names } = (data = next);
    const entries = matrix.flat();
    const every = Math.ceil(names.length / MOST_LABELS);
    holder.replaceChildren(picture(entries, names.length, `${names.length} × ${names.length} entries`));
    const named = range(names.length).filter((at) => at % every === 0).map((at) => {
      const label = html("span", { title: names[at] }, names[at]);
      label.style.top = `${(100 * (at + 0.5)) / names.length}%`;
      return label;
    });
    labels.replaceChildren(...named);
    setText(high, number(largest(entries)));
    setText(low, number(-largest(entries)));
    point(chosen);
  }
  return { node: html("div", {}, html("div", { class: "heat-map" }, labels, cells, legend), readout), show };
}
