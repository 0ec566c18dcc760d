// The form for a spec, made from what the server says of each kind.

import { field, html, options } from "../dom.js";
import { kinds } from "../kinds.js";

const whole = (value) => html("input", { type: "number", min: 1, step: 1, required: true, value });
const ticked = (input, label) => html("label", { class: "check" }, input, label);

/** `read` gives undefined for a field that is to be left out. */
function control({ field: name, label, suggested, hint }) {
  if (typeof suggested === "boolean") {
    const input = html("input", { type: "checkbox", checked: suggested });
    return { name, node: ticked(input, label), read: () => input.checked };
  }
  if (typeof suggested === "number") {
    const input = whole(suggested);
    return { name, node: field(label, input, hint), read: () => input.valueAsNumber };
  }
  const input = html("input", { required: Boolean(suggested), value: suggested, autocomplete: "off" });
  return { name, node: field(label, input, hint), read: () => Number(input.value) || input.value.trim() || undefined };
}

export function specFields() {
  const titleOf = (name, { purpose }) => name[0].toUpperCase() + name.slice(1) + (purpose && `: ${purpose}`);
  const kind = html("select", {}, options([...kinds].map(([name, about]) => [name, titleOf(name, about)])));
  const controls = new Map([...kinds].map(([name, { choices }]) => [name, choices.map(control)]));
  const height = whole();
  const width = whole();
  const open = html("input", { type: "checkbox", checked: true });
  const openField = ticked(open, "Ids are names, and the matrix grows with them");
  const heightField = field("Height", height, "The number of rows");
  const widthField = field("Width", width, "The number of columns");
  const node = html("div", { class: "fields" });
  const chosen = () => kinds.get(kind.value);
  const isOpen = () => chosen().may_be_open && open.checked;

  function arrange() {
    const extents = chosen().extent === "dim" ? [widthField] : [heightField, widthField];
    node.replaceChildren(
      ...(chosen().may_be_open ? [openField] : []),
      ...(isOpen() ? [] : extents),
      ...controls.get(kind.value).map((each) => each.node),
    );
  }
  kind.addEventListener("change", arrange);
  open.addEventListener("change", () => {
    arrange();
    open.focus();
  });
  arrange();

  function spec() {
    const extent = chosen().extent === "dim" ? { dim: width.valueAsNumber } : { shape: [height.valueAsNumber, width.valueAsNumber] };
    const values = Object.fromEntries(controls.get(kind.value).map(({ name, read }) => [name, read()]));
    return { kind: kind.value, ...(isOpen() ? {} : extent), ...values };
  }
  return { nodes: [field("Kind", kind), node], kind, width, spec, takesRows: () => chosen().takes[0] === "rows" };
}
