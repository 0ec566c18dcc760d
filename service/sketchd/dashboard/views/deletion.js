// Deleting a sketch, once that has been confirmed.

import { request, sketchPath } from "../api.js";
import { errorNotice, html, notify, onSubmit } from "../dom.js";
import { go } from "../routes.js";

export function confirmDeletion(tenant, name) {
  const notice = errorNotice();
  async function remove() {
    try {
      await request(sketchPath(tenant, name), { method: "DELETE" });
      dialog.close();
      go(tenant);
    } catch (error) {
      notify(notice, error.message);
    }
  }
  const cancel = html("button", { type: "button", autofocus: true, onclick: () => dialog.close() }, "Cancel");
  const actions = html("div", { class: "actions" }, cancel, html("button", { class: "primary" }, "Delete for good"));
  const form = html("form", { class: "stack" }, html("h2", {}, `Delete ${name}?`), html("p", {}, "Its content, incidents, alarms and history cannot be brought back."), notice, actions);
  const dialog = html("dialog", { "aria-label": "Delete the sketch", onclose: () => dialog.remove() }, onSubmit(form, remove));
  document.querySelector("main").append(dialog);
  dialog.showModal();
}
