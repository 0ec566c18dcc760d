// Sending files to a sketch.

import { Offline, postFile } from "../api.js";
import { caption, card, errorNotice, field, html, notify, onSubmit } from "../dom.js";
import { bytes, count } from "../format.js";

const READING_OPTIONS = [
  ["columns", "Columns", "Names or numbers, with commas"],
  ["triples", "Triples", "For events, such as user,item,rating"],
  ["missing", "Missing cells", "What to do with an empty cell"],
  ["decimal", "Decimal mark", "A point or a comma"],
];

/** The settings that an error about a file may ask for. */
export function readingOptions() {
  const inputs = READING_OPTIONS.map(([name]) => html("input", { name, autocomplete: "off", spellcheck: "false" }));
  const fields = READING_OPTIONS.map(([, label, hint], at) => field(label, inputs[at], hint));
  return {
    node: html("details", {}, html("summary", {}, "How to read the file"), html("div", { class: "fields" }, fields)),
    values: () => Object.fromEntries(inputs.filter((input) => input.value.trim()).map((input) => [input.name, input.value.trim()])),
    set: (values) => inputs.forEach((input) => (input.value = values[input.name] ?? "")),
  };
}

// crypto.randomUUID is missing on plain HTTP beyond localhost.
const freshKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** `unit` is "rows" or "updates", which is also the route. */
export function uploadCard(path, unit) {
  const reading = readingOptions();
  const [progress, notice] = [html("p", { class: "notice", role: "status", hidden: true }), errorNotice()];
  const retry = html("button", { class: "primary", hidden: true }, "Try again");
  const picker = html("input", { type: "file", multiple: true, "aria-label": "Choose files" });
  // A file keeps its key until it is acknowledged, so trying again never counts it twice.
  let queue = [];
  let sending = false;

  async function send() {
    if (sending) return;
    [sending, retry.hidden] = [true, true];
    notify(notice, null);
    const done = [];
    try {
      while (queue.length) {
        const { file, key } = queue[0];
        notify(progress, [...done, `Sending ${file.name} (${bytes(file.size)})…`].join(" "));
        const { accepted, warning } = await postFile(`${path}/${unit}`, file, reading.values(), { "Idempotency-Key": key });
        done.push(`Added ${count(accepted)} ${unit} from ${file.name}.${warning ? ` Warning: ${warning}.` : ""}`);
        queue.shift();
      }
    } catch (error) {
      const unsure = error instanceof Offline || error.status >= 500;
      const outcome = unsure ? "Trying again is safe: it will not be counted twice." : "Nothing of it was added.";
      notify(notice, `${error.message.replace(/\.$/, "")}. ${queue[0].file.name} failed. ${outcome}`);
      reading.node.open ||= [400, 422].includes(error.status);
      retry.hidden = false;
    }
    notify(progress, done.join(" "));
    sending = false;
  }

  function add(files, options) {
    if (options) reading.set(options);
    const keyOf = (file) => queue.find((old) => ["name", "size", "lastModified"].every((fact) => old.file[fact] === file[fact]))?.key;
    const added = files.map((file) => ({ file, key: keyOf(file) ?? freshKey() }));
    queue = sending ? [...queue, ...added] : added;
    send();
  }

  picker.addEventListener("change", () => {
    add([...picker.files]);
    picker.value = "";
  });
  const what = unit === "rows" ? "A table with one row per line" : "Triples of row, column and amount";
  const zone = html("label", { class: "dropzone" }, html("strong", {}, "Drop files here, or choose them"), caption(`${what}: CSV, Parquet, Excel, NumPy and more.`), picker);
  const form = onSubmit(html("form", { class: "stack" }, zone, progress, notice, reading.node, retry), send);
  return { node: card("Add data", null, form), add };
}
