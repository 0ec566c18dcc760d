import { apiKey } from "../api.js";
import { blank, errorNotice, field, html, notify, onSubmit } from "../dom.js";

export function keyView(refused, done) {
  const input = html("input", { type: "password", required: true, autofocus: true, autocomplete: "off" });
  const notice = errorNotice();
  notify(notice, refused ? "The server refused that key. It may be mistyped or revoked." : null);
  const form = html("form", { class: "stack" }, field("API key", input), notice, html("button", { class: "primary" }, "Open"));
  onSubmit(form, () => {
    const key = input.value.trim();
    if (!/^[ -~]+$/.test(key)) return notify(notice, "That is not a key: keys are plain ASCII text.");
    apiKey.set(key);
    done();
  });
  const about = html("p", {}, "It is kept in this tab until you close it. A read key is enough to look.");
  return { title: "Key", state: "locked", node: blank("This server needs a key", about, form) };
}
