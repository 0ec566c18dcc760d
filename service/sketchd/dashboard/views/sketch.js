// One sketch: its figures, its panels, and files in and out.

import { Refusal, sketchPath, Watch } from "../api.js";
import { sparkline } from "../charts/plots.js";
import { blank, errorNotice, html, notify, onFileDrop, setText } from "../dom.js";
import { bytes, count, number, percent } from "../format.js";
import { answers, loadKinds, unitOf } from "../kinds.js";
import { accuracyTexts, appendsRows, inexactness, isOpen, nameAt, Rate, shapeText, totalOf, trustTexts } from "../measures.js";
import { linkTo } from "../routes.js";
import { confirmDeletion } from "./deletion.js";
import { downloadsCard } from "./downloads.js";
import { historyPanels } from "./history.js";
import { incidentsPanel } from "./incidents.js";
import { loadingsPanel } from "./loadings.js";
import { mapPanel } from "./map.js";
import { covariancePanel, factorsPanel, spectrumPanel, variancePanel } from "./panels.js";
import { searchPanel } from "./search.js";
import { uploadCard } from "./upload.js";

const MOST_FACTORS = 16;
/** While the factors have no more numbers than this, all are fetched. */
const MOST_NUMBERS = 50_000;
/** Else only so many lines of each, which is enough for its bars and for the map. */
const TOP_LINES = 24;
const handedOver = new Map();

/** Files for a new sketch, which its page sends once it opens. */
export function handOver(tenant, name, files, options) {
  if (files.length) handedOver.set(sketchPath(tenant, name), [files, options]);
}

const rankFor = (spec) => Math.min(MOST_FACTORS, spec.size ?? Infinity, spec.dim ?? Infinity, ...(spec.shape ?? []));
const isDrawnWhole = (spec) => appendsRows(spec) || (!isOpen(spec) && rankFor(spec) * (spec.shape[0] + spec.shape[1]) <= MOST_NUMBERS);

const spanText = (span) => (typeof span === "string" ? span : `${count(span)} rows`);

function traitsOf(info) {
  const { spec } = info;
  return [
    spec.kind,
    shapeText(info),
    spec.size && `size ${count(spec.size)}`,
    spec.f && `f = ${typeof spec.f === "string" ? spec.f : JSON.stringify(spec.f)}`,
    spec.method !== "auto" && spec.method,
    spec.center && "centred",
    spec.standardize && "standardized",
    spec.half_life && `half-life ${spanText(spec.half_life)}`,
    spec.window && `last ${spanText(spec.window)}`,
    spec.monitor && "monitored",
    spec.monitor?.period && `period ${spec.monitor.period}`,
  ].filter(Boolean);
}

function figure(label) {
  const value = html("strong", {}, "…");
  const note = html("small");
  return {
    node: html("div", { class: "card figure", role: "group", "aria-label": label }, html("span", {}, label), value, note),
    show(text, detail) {
      setText(value, text);
      if (typeof detail === "string") setText(note, detail);
      else note.replaceChildren(detail);
    },
  };
}

function memoryNote(info) {
  const times = (8 * totalOf(info) * info.spec.dim) / info.bytes;
  if (appendsRows(info.spec)) return times >= 2 ? `${number(times)}× smaller than the rows` : "";
  return info.spec.memory ? `of a budget of ${bytes(info.spec.memory)}` : "";
}

function samplingNote(factors) {
  if (!factors.exact_memory) return null;
  const error = `The relative error of the sketch is about ${percent(factors.relative_error, 2)}.`;
  const advice = `About ${bytes(factors.exact_memory)} of memory would have been exact. Raising the budget (sketchd raise-memory) stops further loss.`;
  return `The matrix did not fit, and is ${inexactness(factors)}. ${error} ${advice}`;
}

function dominanceNote({ dominant_columns: columns, column_names: names, mean }) {
  if (!columns) return null;
  const listed = columns.map((at) => nameAt(names, at)).join(" and ");
  const subject = columns.length === 1 ? `The column ${listed} holds` : `The columns ${listed} hold`;
  const advice = "If the columns are in different units, make a new sketch with Standardize ticked (standardize in a spec).";
  return `${subject} nearly all the ${mean ? "variance" : "sum of squares"}. ${advice}`;
}

/** All below the title, for one life of a sketch: a name that is deleted and made again gets a new one. */
function board(tenant, path, { name, spec }) {
  const unit = unitOf(spec);
  const ofRows = appendsRows(spec);
  const rank = rankFor(spec);
  const watch = new Watch();
  const rate = new Rate();
  const factorsPath = `${path}/factors?k=${rank}`;
  const figures = [unit === "rows" ? "Rows" : "Updates", "Rate", "Memory", "Accuracy"].map(figure);
  const [total, speed, memory, accuracy] = figures;
  const drawnPath = isDrawnWhole(spec) ? factorsPath : `${factorsPath}&top=${TOP_LINES}`;
  const search = answers(spec, "similar") && spec.method !== "polysum" ? searchPanel(path, rank) : null;
  const loadings = loadingsPanel(spec, rank, isDrawnWhole(spec) ? (spec.dim ?? spec.shape[1]) : 0);
  const panels = [
    spectrumPanel(),
    variancePanel(),
    ofRows && factorsPanel(),
    loadings,
    answers(spec, "covariance") ? covariancePanel(path, spec) : mapPanel(rank, search?.search),
  ].filter(Boolean);
  const past = historyPanels(spec, unit);
  const pastWatch = new Watch();
  const incidents = spec.monitor && incidentsPanel(path, spec);
  const shown = spec.monitor ? [...past, ...panels] : [...panels, ...past];
  const charts = html("div", { class: "view", hidden: true }, incidents?.node, search?.node, html("div", { class: "panels" }, shown.map((panel) => panel.node)));
  const empty = blank(`No ${unit} yet`, html("p", {}, "Drop a file on this page, or push from a client. The charts appear as data arrives."));
  const upload = uploadCard(tenant, path, unit);
  const notice = errorNotice();
  const caveat = html("p", { class: "notice", role: "status", hidden: true });
  const transfers = html("div", { class: "pair" }, upload.node, downloadsCard(path, name, factorsPath));
  const node = html("div", { class: "view" }, html("div", { class: "figures" }, figures.map((each) => each.node)), notice, caveat, empty, charts, transfers);

  async function show(info) {
    rate.add(totalOf(info));
    total.show(count(totalOf(info)), totalNote(info));
    speed.show(rate.text, sparkline(rate.history));
    memory.show(bytes(info.bytes), memoryNote(info));
    empty.hidden = totalOf(info) > 0;
    if (!empty.hidden) return accuracy.show("–", "");
    try {
      await incidents?.show(info);
      const factors = await watch.readPaced(drawnPath);
      accuracy.show(...(ofRows ? trustTexts(factors) : accuracyTexts(info)));
      notify(caveat, dominanceNote(factors) ?? samplingNote(factors));
      charts.hidden = false;
      search?.show(factors);
      for (const panel of panels) await panel.show(factors);
      const { points } = await pastWatch.readPaced(`${path}/history?`);
      for (const panel of past) panel.show(points);
      notify(notice, null);
    } catch (error) {
      if (!(error instanceof Refusal) || error.status === 401) throw error;
      notify(notice, `The charts could not be updated. ${error.message}`);
    }
  }

  function receive(files, options) {
    upload.add(files, options);
    upload.node.scrollIntoView({ block: "nearest" });
  }
  if (handedOver.has(path)) upload.add(...handedOver.get(path));
  handedOver.delete(path);
  return { node: onFileDrop(node, receive), show };
}

export function sketchView(tenant, name) {
  const path = sketchPath(tenant, name);
  const watch = new Watch();
  const traits = html("ul", { class: "traits" });
  const content = html("div");
  const back = () => html("a", { href: linkTo(tenant) }, tenant);
  const remove = html("button", { hidden: true, onclick: () => confirmDeletion(tenant, name) }, "Delete");
  const heading = html("div", { class: "heading" }, html("h1", {}, back(), html("span", { class: "slash" }, " / "), name), traits, remove);
  const missing = blank("No such sketch", html("p", {}, "It may have been deleted. See what there is in ", back(), "."));
  let current = null;
  let created = null;

  async function refresh() {
    await loadKinds();
    const info = await watch.read(path).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
    remove.hidden = !info;
    if (!info) {
      created = null;
      traits.replaceChildren();
      if (!missing.isConnected) content.replaceChildren(missing);
      return;
    }
    if (info.created !== created) {
      [current, created] = [board(tenant, path, info), info.created];
      content.replaceChildren(current.node);
    }
    const texts = traitsOf(info);
    if (traits.textContent !== texts.join("")) traits.replaceChildren(...texts.map((text) => html("li", {}, text)));
    await current.show(info);
  }
  return { title: name, node: html("div", { class: "view" }, heading, content), refresh };
}

const dateText = (date) => new Date(date).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

/** A sketch that forgets by time shows the world as of its latest row, however long ago that was. */
function totalNote({ updated, clock, late_rows: late }) {
  if (clock == null) return `last changed ${dateText(updated)}`;
  return `latest row dated ${dateText(1000 * clock)}${late ? `; ${count(late)} too late to count` : ""}`;
}
