// A tenant's sketches.

import { Refusal, sketchPath, tenantPath, Watch } from "../api.js";
import { sparkline } from "../charts/plots.js";
import { blank, html, onFileDrop, setText } from "../dom.js";
import { bytes, count, percent } from "../format.js";
import { loadKinds, unitOf } from "../kinds.js";
import { accuracyTexts, appendsRows, Rate, shapeText, totalOf } from "../measures.js";
import { linkTo } from "../routes.js";
import { openCreateDialog } from "./create.js";

const incidentsText = ({ incidents = 0, open_incidents: open }) => (open ? "an incident is open" : `${count(incidents)} ${incidents === 1 ? "incident" : "incidents"}`);
const HEADINGS = ["Sketch", "Rate", "Taken in", "Memory", "Accuracy"];
/** Each bound is a query, so a long list takes turns. */
const BOUNDS_PER_POLL = 6;
/** Less is rounding, and not worth its digits. */
const LEAST_DOUBT = 1e-4;

/** How far the largest variance is likely to be from the truth. */
function certaintyTexts({ likely_errors: errors }) {
  if (!errors) return ["Unknown", "this method has no guarantee"];
  return [`Within ${percent(Math.max(errors[0], LEAST_DOUBT), 2)}`, "the largest variance, most likely"];
}

function sketchRow(tenant, { name, spec }) {
  const rate = new Rate();
  const watch = new Watch();
  const [speed, total, size, bound] = HEADINGS.slice(1).map(() => html("span", {}, "…"));
  const trend = html("span");
  const boundNote = html("small");
  const cells = [[html("span", { class: "rate" }, speed, trend)], [total, html("small", {}, unitOf(spec))], [size], [bound, boundNote]];
  const about = html("small");
  const title = [html("a", { href: linkTo(tenant, name) }, name), about];
  const showBound = (texts) => [bound, boundNote].forEach((node, at) => setText(node, texts[at]));
  let version = null;
  let boundVersion = null;
  return {
    node: html("tr", {}, html("th", { scope: "row" }, title), cells.map((cell, at) => html("td", { "data-label": HEADINGS[at + 1] }, cell))),
    askedAt: 0,
    isStale: () => appendsRows(spec) && version !== boundVersion,
    show(info) {
      version = info.version;
      setText(about, `${spec.kind} · ${shapeText(info)}${spec.monitor ? ` · ${incidentsText(info)}` : ""}`);
      about.classList.toggle("alerting", info.open_incidents > 0);
      rate.add(totalOf(info));
      setText(speed, rate.text);
      trend.replaceChildren(sparkline(rate.history));
      setText(total, count(totalOf(info)));
      setText(size, bytes(info.bytes));
      if (!appendsRows(spec)) showBound(accuracyTexts(info));
    },
    async readBound() {
      this.askedAt = performance.now();
      try {
        const factors = await watch.readPaced(`${sketchPath(tenant, name)}/factors?k=1`);
        boundVersion = factors.version;
        showBound(certaintyTexts(factors));
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        showBound(["Unknown", error.message]);
      }
    },
  };
}

export function overview(tenant) {
  const watch = new Watch();
  let rows = new Map();
  const body = html("tbody");
  const head = html("thead", {}, html("tr", {}, HEADINGS.map((text) => html("th", { scope: "col" }, text))));
  const table = html("div", { class: "card flush", hidden: true }, html("table", { class: "sketches" }, head, body));
  const command = `sketchd push NAME data.csv --tenant ${tenant}`;
  const empty = blank(
    "No sketches yet",
    html("p", {}, "Drop a CSV, Parquet, Excel or NumPy file here to see its principal components, or choose New sketch."),
    html("p", {}, "From a terminal: ", html("code", {}, command)),
  );
  empty.hidden = true;
  const summary = html("p", { class: "caption" });
  const create = html("button", { class: "primary", onclick: () => openCreateDialog(tenant) }, "New sketch");
  const heading = html("div", { class: "heading" }, html("div", {}, html("h1", {}, "Sketches"), summary), create);

  async function refresh() {
    await loadKinds();
    const { sketches } = await watch.read(`${tenantPath(tenant)}/sketches`);
    const identity = (info) => `${info.name} ${info.created}`;
    rows = new Map(sketches.map((info) => [identity(info), rows.get(identity(info)) ?? sketchRow(tenant, info)]));
    for (const info of sketches) rows.get(identity(info)).show(info);
    const nodes = [...rows.values()].map((row) => row.node);
    // Moving a row would take the keyboard's focus from it.
    for (const old of [...body.children]) if (!nodes.includes(old)) old.remove();
    nodes.forEach((node, at) => node === body.children[at] || body.insertBefore(node, body.children[at] ?? null));
    table.hidden = !nodes.length;
    empty.hidden = nodes.length > 0;
    const held = sketches.reduce((sum, info) => sum + info.bytes, 0);
    setText(summary, nodes.length ? `${count(nodes.length)} in ${tenant}, holding ${bytes(held)}` : `None in ${tenant}`);
    const waiting = [...rows.values()].filter((row) => row.isStale()).sort((a, b) => a.askedAt - b.askedAt);
    for (const row of waiting.slice(0, BOUNDS_PER_POLL)) await row.readBound();
  }

  const node = onFileDrop(html("div", { class: "view" }, heading, table, empty), (files) => openCreateDialog(tenant, files));
  return { title: tenant, node, refresh };
}
