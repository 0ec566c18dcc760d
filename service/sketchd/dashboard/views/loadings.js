// What each factor is made of: its strongest columns, or the factor as a picture.

import { picture } from "../charts/pixels.js";
import { caption, card, html, setText } from "../dom.js";
import { number } from "../format.js";
import { guessPictureWidth, largest, nameAt, pictureWidths, range, strongest } from "../measures.js";
import { choice } from "./panels.js";

const BARS = 14;
const PICTURES = 12;

function bars(loadings, names, indices) {
  const top = largest(loadings) || 1;
  const lines = strongest(loadings, BARS).map((at) => {
    const name = nameAt(names, at, indices);
    const value = loadings[at];
    const bar = html("span", { class: value < 0 ? "negative" : "positive" });
    bar.style.width = `${(50 * Math.abs(value)) / top}%`;
    const text = value.toFixed(3).replace("-", "−");
    return html("tr", {}, html("th", { scope: "row", title: name }, name), html("td", { class: "track" }, bar), html("td", {}, text));
  });
  return html("table", { class: "loadings" }, html("tbody", {}, lines));
}

function gallery({ right, mean, singular_values: values }, width) {
  const factors = right.map((factor, at) => [factor, `${at + 1} · σ ${number(values[at])}`]).filter((_, at) => values[at] > 0);
  const shown = [...(mean ? [[mean, "Mean"]] : []), ...factors].slice(0, PICTURES);
  return html("div", { class: "gallery" }, shown.map(([pixels, text]) => html("figure", {}, picture(pixels, width, text), html("figcaption", {}, text))));
}

/** `length` is the number of columns if all are fetched, and else 0. */
export function loadingsPanel(spec, rank, length) {
  const content = html("div");
  const about = caption("");
  const forms = [["columns", "Columns"], ...(spec.dim ? [] : [["rows", "Rows"]])];
  const form = choice("Show as", [...forms, ...pictureWidths(length).map((width) => [width, `Pictures ${width} × ${length / width}`])], draw);
  const factor = choice("Factor", range(rank).map((at) => [at, `Factor ${at + 1}`]), draw);
  form.hidden = form.length === 1;
  let latest = null;

  function draw() {
    const width = Number(form.value);
    const at = Number(factor.value);
    factor.hidden = Boolean(width);
    if (width) content.replaceChildren(gallery(latest, width));
    else if (!latest.singular_values[at]) content.replaceChildren();
    else if (form.value === "rows") content.replaceChildren(bars(latest.left.map((row) => row[at]), latest.row_names, latest.row_indices));
    else content.replaceChildren(bars(latest.right[at], latest.column_names, latest.column_indices));
    const listed = latest.singular_values[at] ? `The ${form.value} that weigh most in this factor.` : "The sketch holds nothing in this factor.";
    setText(about, width ? "Each factor as a picture: blue is positive, orange negative." : listed);
  }
  return {
    node: card("Top loadings", [factor, form], content, about),
    show(factors) {
      if (factors === latest) return;
      if (!latest) form.value = guessPictureWidth(factors) ?? "columns";
      latest = factors;
      draw();
    },
  };
}
