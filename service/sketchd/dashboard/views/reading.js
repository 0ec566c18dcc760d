// How a dropped file is read: a preview with a tick box for each column, and the options that a message may ask for.

import { postFile, tenantPath } from "../api.js";
import { caption, field, html } from "../dom.js";

const OPTIONS = [
  ["triples", "Triples", "For events, such as user,item,rating"],
  ["missing", "Missing cells", "skip, mean, or a number"],
  ["time", "Time", "The column of each row's time"],
  ["time_format", "Time format", "Such as %d/%m/%Y"],
  ["weights", "Weights", "The column of each row's weight"],
  ["header", "Header", "true or false"],
  ["skip_lines", "Lines to skip", "Before the table"],
  ["decimal", "Decimal mark", "A point or a comma"],
  ["delimiter", "Delimiter", "A character, tab or space"],
  ["quote", "Quote", "A quotation mark, or none"],
  ["comment", "Comment mark", "Such as #, or none"],
  ["ids", "Ids", "text, exact or index"],
  ["encoding", "Encoding", "Such as cp1252"],
  ["sheet", "Sheet", "Of a workbook"],
  ["orient", "JSON keys", "columns or index"],
  ["base", "First index", "0 or 1, for svmlight"],
  ["format", "Format", "Such as csv or ndjson"],
];
const LABELS = new Map(OPTIONS);
const NOT_NUMBERS = { text: "text", times: "times", labels: "row labels" };

/** The server names its parameters, as in ?missing=skip. Here they are controls. */
export function inOwnWords(message) {
  return message
    .replace(/\?(?:exclude=.*$|columns=\S*?(?=[,;]?(?:\s|$)))/g, "the tick boxes")
    .replace(/\?(\w+)=(\S*?)(?=[;:]?(?:\s|$)|, )/g, (whole, name, value) => (LABELS.has(name) ? `“${LABELS.get(name)}${value && `: ${value}`}”` : whole));
}

function previewTable(columns, boxes) {
  const title = ({ name, first, last }) => (name || `Column ${first}`) + (last > first ? ` (${last - first + 1} columns)` : "");
  const rows = columns.map((column, at) =>
    html("tr", {}, html("th", { scope: "row" }, html("label", { class: "check" }, boxes[at], title(column))), html("td", {}, NOT_NUMBERS[column.holds] ?? ""), column.sample.map((cell) => html("td", {}, cell))),
  );
  return [caption("The columns to read, with their first values:"), html("div", { class: "preview" }, html("table", {}, html("tbody", {}, rows)))];
}

/** `node` sends "change" whenever the values may have. */
export function readingOptions(tenant) {
  const inputs = OPTIONS.map(([name]) => html("input", { name, autocomplete: "off", spellcheck: "false" }));
  const details = html("details", {}, html("summary", {}, "How to read the file"), html("div", { class: "fields" }, OPTIONS.map(([, label, hint], at) => field(label, inputs[at], hint))));
  const table = html("div", { role: "group", "aria-label": "Preview", hidden: true });
  const typed = () => Object.fromEntries(inputs.filter((input) => input.value.trim()).map((input) => [input.name, input.value.trim()]));
  let chosen = "";
  let layout = null;
  let turns = 0;

  /** Ticks survive while the columns stay the same. At first, `wantsIds` also ticks those of text. */
  async function preview(file, wantsIds) {
    const turn = ++turns;
    const answer = file && (await postFile(`${tenantPath(tenant)}/inspect`, file, { ...typed(), preview: true }).catch(() => null));
    const columns = answer?.columns ?? [];
    const found = JSON.stringify([wantsIds, columns]);
    if (turn !== turns || found === layout) return;
    layout = found;
    const boxes = columns.map(({ holds }) => html("input", { type: "checkbox", checked: holds === "numbers" || (wantsIds && holds === "text"), onchange: choose }));
    function choose() {
      const isUsual = columns.every(({ holds }, at) => boxes[at].checked === (holds !== "labels"));
      // A range is always by number, whatever the columns' names.
      const ranges = columns.filter((_, at) => boxes[at].checked).map(({ first, last }) => `${first}-${last}`);
      chosen = isUsual ? "" : ranges.join(",") || "none";
    }
    choose();
    table.replaceChildren(...previewTable(columns, boxes));
    table.hidden = !columns.length;
  }

  return {
    node: html("div", { class: "stack" }, table, details),
    preview,
    unfold: () => (details.open = true),
    values: () => ({ ...typed(), ...(chosen && { columns: chosen }) }),
    set(values) {
      for (const input of inputs) input.value = values[input.name] ?? "";
      chosen = values.columns ?? "";
    },
    /** Ticks are by position, so they hold only for the file that was shown. */
    forgetPreview() {
      chosen = "";
      layout = null;
      table.hidden = true;
    },
  };
}
