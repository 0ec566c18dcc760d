// Children are appended as nodes or text and never parsed, so a user's names cannot become markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves equal text alone, so that a selection survives a poll and a live region does not repeat itself. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Shows the text in a node that is hidden while it has none. */
export function notify(node, text) {
  setText(node, text ?? "");
  node.hidden = !text;
}

export const errorNotice = () => html("p", { class: "notice error", role: "alert", hidden: true });

export const field = (label, control, hint) =>
  html("label", { class: "field" }, html("span", {}, label), control, hint && html("small", {}, hint));

export const options = (pairs) => pairs.map(([value, text]) => html("option", { value }, text));

export const blank = (title, ...content) => html("section", { class: "card blank" }, html("h2", {}, title), content);

export const card = (title, controls, ...content) =>
  html("section", { class: "card", "aria-label": title }, html("header", {}, html("h2", {}, title), controls), content);

export const caption = (text) => html("p", { class: "caption" }, text);

export function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
  return form;
}

export function onFileDrop(node, action) {
  node.addEventListener("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    node.classList.add("dropping");
  });
  node.addEventListener("dragleave", () => node.classList.remove("dropping"));
  node.addEventListener("drop", (event) => {
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    event.stopPropagation();
    for (const marked of document.querySelectorAll(".dropping")) marked.classList.remove("dropping");
    action([...event.dataTransfer.files]);
  });
  return node;
}

export function saveFile(name, blob) {
  const href = URL.createObjectURL(blob);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** A table of text, whose `body` the caller fills. */
export const listing = (headings, body) =>
  html("table", { class: "listing" }, html("thead", {}, html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text)))), body);
