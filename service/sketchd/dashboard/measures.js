// What the page works out for itself from the server's answers.

import { bytes, count, number, percent } from "./format.js";
import { unitOf } from "./kinds.js";

const RATE_SECONDS = 10;
const KEPT_RATES = 60;
const LEAST_PICTURE_SIDE = 4;

export const range = (length) => Array.from({ length }, (_, at) => at);
export const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
const dot = (a, b, lag = 0) => a.reduce((sum, value, at) => sum + value * (b[at + lag] ?? 0), 0);

/** Such a sketch keeps no rows, and so has factors for its columns only. */
export const appendsRows = (spec) => "dim" in spec;
export const totalOf = (info) => info[unitOf(info.spec)] ?? 0;
export const isOpen = (spec) => !spec.shape && !spec.dim;
export const nameAt = (names, at, indices) => names?.[at] || `#${indices?.[at] ?? at}`;

export function shapeText({ spec, shape = spec.shape }) {
  if (!shape) return `${count(spec.dim)} columns`;
  return `${shape.map(count).join(" × ")}${isOpen(spec) ? ", open" : ""}`;
}

/** What a query would call each column of these factors. */
export const columnIds = ({ right, column_names: names, column_indices: indices }) =>
  (right[0] ?? []).map((_, at) => names?.[at] ?? String(indices?.[at] ?? at));

/** The indices of the `most` largest magnitudes, largest first. */
export const strongest = (values, most) =>
  range(values.length).sort((a, b) => Math.abs(values[b]) - Math.abs(values[a])).slice(0, most);

/** The range in which a factor's share of the variance certainly lies. */
export function rangeText({ explained_variance_ranges: ranges }, at) {
  const [low, high] = ranges[at].map((share) => percent(share));
  return low === high ? low : `${low} to ${high}`;
}

/** As in the library: a factor with a larger likely error is not to be relied on. */
export const USABLE_ERROR = 0.1;

/** How many of a covariance sketch's factors can be relied on, and what to do about the rest. */
export function trustTexts({ likely_errors: errors, advised_size: size }) {
  if (!errors) return ["Unknown", "this method has no guarantee"];
  const reliable = errors.filter((error) => error <= USABLE_ERROR).length;
  if (reliable === errors.length) return [reliable === 1 ? "1 factor" : `All ${reliable} factors`, "can be relied on"];
  return [`${reliable} of ${errors.length} factors`, `can be relied on${size ? `; size ${count(size)} should settle all` : ""}`];
}

/** Whether a sketch of cells is still exact, and else how far from it. */
export function accuracyTexts(info) {
  if (info.exact) return ["Exact", "the whole matrix fits"];
  if (!info.exact_memory) return ["Estimated", "the matrix itself is not kept"];
  return [`${percent(info.relative_error, 2)} off`, `${inexactness(info)}; exact in about ${bytes(info.exact_memory)}`];
}

/** Rows or updates a second, over the last few polls. */
export class Rate {
  #samples = [];
  history = [];

  add(total) {
    const now = performance.now() / 1000;
    this.#samples = this.#samples.filter((old) => now - old.time < RATE_SECONDS && old.total <= total);
    const [first] = this.#samples;
    this.#samples.push({ time: now, total });
    if (first && now - first.time > 0.5) {
      this.history = [...this.history.slice(1 - KEPT_RATES), (total - first.total) / (now - first.time)];
    }
  }

  get text() {
    return this.history.length ? `${number(this.history.at(-1))}/s` : "…";
  }
}

/** The widths at which a row of this length folds into a picture at most four times as long as it is broad. */
export const pictureWidths = (length) =>
  range(Math.floor(2 * Math.sqrt(length)) + 1).filter(
    (width) => length % width === 0 && Math.min(width, length / width) >= LEAST_PICTURE_SIDE && length <= 4 * width ** 2,
  );

/** The width at which the factors look like pictures, if any: an entry then resembles the one just below it. */
export function guessPictureWidth({ right, column_names: names, column_indices: some }) {
  if (some || right[0].length < 64 || names?.some((name) => !/\d/.test(name))) return null;
  const top = right.slice(0, 4);
  const likeness = (lag) => top.reduce((sum, factor) => sum + dot(factor, factor, lag), 0) / top.length;
  const [best] = pictureWidths(right[0].length).sort((a, b) => likeness(b) - likeness(a));
  return best && likeness(best) > Math.max(0.35, likeness(best >> 1) + 0.2) ? best : null;
}

/** A full sketch rounds its fractions before it gives up any cell. */
export const inexactness = ({ relative_error: error }) => (error < 1e-5 ? "rounded" : "sampled");
