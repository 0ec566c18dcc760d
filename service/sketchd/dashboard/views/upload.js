// Sending files to a sketch.

import { Offline, postFile } from "../api.js";
import { caption, card, errorNotice, html, notify, onSubmit } from "../dom.js";
import { bytes, count } from "../format.js";
import { inOwnWords, readingOptions } from "./reading.js";

const MULTIPLIERS = [0x85ebca6b, 0xc2b2ae35, 0x27d4eb2f, 0x9e3779b1];
const CONFLICT = 409;

// crypto.randomUUID is missing on plain HTTP beyond localhost.
const freshKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** 128 bits that follow from the content. crypto.subtle is missing where randomUUID is. */
async function keyOf(blob) {
  const words = new Int32Array(Math.ceil(blob.size / 4));
  const sums = Int32Array.of(blob.size, 1, 2, 3);
  new Uint8Array(words.buffer).set(new Uint8Array(await blob.arrayBuffer()));
  for (const word of words) {
    for (let lane = 0; lane < sums.length; lane++) {
      const mixed = Math.imul(sums[lane] ^ word, MULTIPLIERS[lane]);
      sums[lane] = mixed ^ (mixed >>> 15);
    }
  }
  return `dropped:${sums.join(":")}`;
}

/** `unit` is "rows" or "updates", which is also the route. */
export function uploadCard(tenant, path, unit) {
  const reading = readingOptions(tenant);
  const progress = html("p", { class: "notice", role: "status", hidden: true });
  const notice = errorNotice();
  const retry = html("button", { class: "primary", hidden: true }, "Try again");
  const picker = html("input", { type: "file", multiple: true, "aria-label": "Choose files" });
  const again = html("button", { type: "button", hidden: true, onclick: () => enqueue(repeats.map((file) => ({ file, key: freshKey() }))) }, "Add again");
  let queue = [];
  let repeats = [];
  let sending = false;

  /** A file's key comes from its content, so neither trying again nor dropping it again counts it twice. */
  async function post({ file, key }) {
    const postWith = (chosen) => postFile(`${path}/${unit}`, file, reading.values(), { "Idempotency-Key": chosen });
    if (key) return postWith(key);
    const own = await keyOf(file);
    // The same bytes, read in another way, are other data.
    const options = new Blob([own, JSON.stringify(reading.values())]);
    return postWith(own).catch(async (error) => (error.status === CONFLICT ? postWith(await keyOf(options)) : Promise.reject(error)));
  }

  async function send() {
    if (sending) return;
    sending = true;
    retry.hidden = true;
    notify(notice, null);
    const done = [];
    repeats = [];
    try {
      while (queue.length) {
        const { file } = queue[0];
        notify(progress, [...done, `Sending ${file.name} (${bytes(file.size)})…`].join(" "));
        const { accepted, warning, isRepeat } = await post(queue[0]);
        if (isRepeat) repeats.push(file);
        done.push(isRepeat ? `${file.name} had been added before, and was not counted again.` : `Added ${count(accepted)} ${unit} from ${file.name}.${warning ? ` Note: ${inOwnWords(warning)}.` : ""}`);
        queue.shift();
      }
    } catch (error) {
      const unsure = error instanceof Offline || error.status >= 500;
      const outcome = unsure ? "Trying again is safe: it will not be counted twice." : "Nothing of it was added.";
      notify(notice, `${inOwnWords(error.message).replace(/\.$/, "")}. ${queue[0].file.name} failed. ${outcome}`);
      if ([400, 422].includes(error.status)) {
        reading.unfold();
        await reading.preview(queue[0].file, unit === "updates");
      }
      retry.hidden = false;
    }
    notify(progress, done.join(" "));
    again.hidden = !repeats.length;
    sending = false;
  }

  function enqueue(added) {
    queue = sending ? [...queue, ...added] : added;
    send();
  }

  function add(files, options) {
    if (!sending) reading.forgetPreview();
    if (options) reading.set(options);
    enqueue(files.map((file) => ({ file })));
  }

  picker.addEventListener("change", () => {
    add([...picker.files]);
    picker.value = "";
  });
  const what = unit === "rows" ? "A table with one row per line" : "Triples of row, column and amount";
  const zone = html("label", { class: "dropzone" }, html("strong", {}, "Drop files here, or choose them"), caption(`${what}: CSV, Parquet, Excel, NumPy and more.`), picker);
  const form = onSubmit(html("form", { class: "stack" }, zone, progress, notice, reading.node, retry, again), send);
  return { node: card("Add data", null, form), add };
}
