// The dialog for a new sketch, which a file can size.

import { postFile, request, sketchPath, tenantPath } from "../api.js";
import { errorNotice, field, html, notify, onFileDrop, onSubmit, options } from "../dom.js";
import { count } from "../format.js";
import { go } from "../routes.js";
import { inOwnWords, readingOptions } from "./reading.js";
import { handOver } from "./sketch.js";

const KINDS = [
  ["covariance", "Covariance: PCA of a stream of rows"],
  ["transformed", "Transformed: factors of f(counts)"],
  ["linear", "Linear: factors of a changing matrix"],
];

const whole = (value) => html("input", { type: "number", min: 1, step: 1, required: true, value });
const nameFor = (file) => file.name.replace(/(\.\w+){1,2}$/, "").replace(/[^\w.-]+/g, "-").replace(/^[_.-]+/, "").slice(0, 128);

/** The fields of each kind, and the spec that they hold. */
function specFields() {
  const kind = html("select", {}, options(KINDS));
  const [height, width, size] = [whole(), whole(), whole(64)];
  const halfLife = html("input", { autocomplete: "off" });
  const monitor = html("input", { type: "checkbox" });
  const center = html("input", { type: "checkbox", checked: true });
  const standardize = html("input", { type: "checkbox" });
  const open = html("input", { type: "checkbox", checked: true });
  const [memory, f] = ["64MiB", "log1p"].map((value) => html("input", { required: true, value }));
  const fields = [
    [html("label", { class: "check" }, open, "Ids are names, and the matrix grows with them"), "transformed", "open"],
    [field("Height", height, "The number of rows"), "transformed", "linear"],
    [field("Width", width, "The number of columns"), "covariance", "transformed", "linear"],
    [field("Size", size, "Larger is more accurate"), "covariance", "linear"],
    [field("Half-life", halfLife, "Rows, or a time such as 2h; empty never forgets"), "covariance"],
    [html("label", { class: "check" }, center, "Subtract the mean, as PCA does"), "covariance"],
    [html("label", { class: "check" }, standardize, "Standardize, for columns in different units"), "covariance"],
    [html("label", { class: "check" }, monitor, "Monitor: raise an alarm for each unusual row"), "covariance"],
    [field("Memory", memory, "Exact while the matrix fits"), "transformed", "open"],
    [field("Transform", f, "Such as log1p or sqrt"), "transformed", "open"],
  ];
  const node = html("div", { class: "fields" });
  const form = () => (kind.value === "transformed" && open.checked ? "open" : kind.value);
  const arrange = () => node.replaceChildren(...fields.filter((entry) => entry.includes(form())).map(([shown]) => shown));
  kind.addEventListener("change", arrange);
  open.addEventListener("change", () => {
    arrange();
    open.focus();
  });
  arrange();

  function spec() {
    const shape = [height.valueAsNumber, width.valueAsNumber];
    const byKind = {
      covariance: { dim: shape[1], size: size.valueAsNumber, center: center.checked, standardize: standardize.checked, half_life: Number(halfLife.value) || halfLife.value.trim() || undefined, monitor: monitor.checked || undefined },
      transformed: { shape: open.checked ? undefined : shape, memory: memory.value.trim(), f: f.value.trim() },
      linear: { shape, size: size.valueAsNumber },
    };
    return { kind: kind.value, ...byKind[kind.value] };
  }
  return { nodes: [field("Kind", kind), node], kind, width, spec };
}

export function openCreateDialog(tenant, dropped = []) {
  const name = html("input", { required: true, autofocus: true, autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  const picker = html("input", { type: "file", multiple: true });
  const [fields, reading, notice] = [specFields(), readingOptions(tenant), errorNotice()];
  const found = html("p", { class: "notice", role: "status", hidden: true });
  const submit = html("button", { class: "primary" }, "Create");
  let inspections = 0;

  async function inspect() {
    const [file, turn] = [picker.files[0], ++inspections];
    reading.node.hidden = !file;
    for (const shown of [notice, found]) notify(shown, null);
    if (file) name.value ||= nameFor(file);
    await reading.preview(file, fields.kind.value !== "covariance");
    if (!file || turn !== inspections || fields.kind.value !== "covariance") return;
    notify(found, `Reading ${file.name}…`);
    const shape = await postFile(`${tenantPath(tenant)}/inspect`, file, reading.values()).catch((error) => error);
    if (turn !== inspections) return;
    if (shape instanceof Error) {
      notify(found, null);
      notify(notice, inOwnWords(shape.message));
      reading.unfold();
    } else {
      fields.width.value = shape.dim;
      notify(found, `${file.name} has ${count(shape.rows)} rows of ${count(shape.dim)} columns.${shape.warning ? ` Note: ${inOwnWords(shape.warning)}.` : ""}`);
    }
  }

  function take(files) {
    const transfer = new DataTransfer();
    for (const file of files) transfer.items.add(file);
    picker.files = transfer.files;
    inspect();
  }

  async function create() {
    const chosen = name.value.trim();
    submit.disabled = true;
    try {
      if (/^\.*$|\//.test(chosen)) throw new Error("name: must start with a letter or digit, and have no slash");
      const settings = { method: "PUT", body: JSON.stringify(fields.spec()), headers: { "Content-Type": "application/json" } };
      // The server takes a repeated spec as done, but the files would then go into someone's existing sketch.
      const { status } = await request(sketchPath(tenant, chosen), settings);
      if (status !== 201) throw new Error(`There is a sketch named ${chosen} already.`);
      handOver(tenant, chosen, [...picker.files], reading.values());
      dialog.close();
      go(tenant, chosen);
    } catch (error) {
      notify(notice, error.message);
      notice.scrollIntoView({ block: "nearest" });
    }
    submit.disabled = false;
  }

  for (const source of [picker, reading.node, fields.kind]) source.addEventListener("change", inspect);
  const cancel = html("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const form = html(
    "form",
    { class: "stack" },
    html("h2", {}, "New sketch"),
    field("Name", name),
    field("Start from a file", picker, "Optional. It is added once the sketch exists."),
    found,
    notice,
    reading.node,
    fields.nodes,
    html("div", { class: "actions" }, cancel, submit),
  );
  const dialog = html("dialog", { "aria-label": "New sketch", onclose: () => dialog.remove() }, onSubmit(form, create));
  document.querySelector("main").append(onFileDrop(dialog, take));
  dialog.showModal();
  take(dropped);
}
