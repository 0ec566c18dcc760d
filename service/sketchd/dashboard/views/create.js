// The dialog for a new sketch, which a file can size.

import { postFile, request, sketchPath, tenantPath } from "../api.js";
import { errorNotice, field, html, notify, onFileDrop, onSubmit } from "../dom.js";
import { count } from "../format.js";
import { loadKinds } from "../kinds.js";
import { go } from "../routes.js";
import { inOwnWords, readingOptions } from "./reading.js";
import { handOver } from "./sketch.js";
import { specFields } from "./spec.js";

const nameFor = (file) => file.name.replace(/(\.\w+){1,2}$/, "").replace(/[^\w.-]+/g, "-").replace(/^[_.-]+/, "").slice(0, 128);

export async function openCreateDialog(tenant, dropped = []) {
  await loadKinds();
  const name = html("input", { required: true, autofocus: true, autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  const picker = html("input", { type: "file", multiple: true });
  const fields = specFields();
  const reading = readingOptions(tenant);
  const notice = errorNotice();
  const found = html("p", { class: "notice", role: "status", hidden: true });
  const submit = html("button", { class: "primary" }, "Create");
  let inspections = 0;

  async function inspect() {
    const file = picker.files[0];
    const turn = ++inspections;
    reading.node.hidden = !file;
    for (const shown of [notice, found]) notify(shown, null);
    if (file) name.value ||= nameFor(file);
    await reading.preview(file, !fields.takesRows());
    if (!file || turn !== inspections || !fields.takesRows()) return;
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
