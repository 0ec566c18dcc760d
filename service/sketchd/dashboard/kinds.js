// What the server says of each kind of sketch. No other module knows one by name.

import { requestJson } from "./api.js";

/** By name, in the server's order. Empty until `loadKinds` has succeeded. */
export const kinds = new Map();

export async function loadKinds() {
  if (kinds.size) return;
  for (const [name, kind] of Object.entries((await requestJson("v1/kinds")).kinds)) kinds.set(name, kind);
}

/** "rows" or "updates". A damaged sketch has no kind. */
export const unitOf = (spec) => kinds.get(spec.kind)?.takes[0] ?? "updates";
export const answers = (spec, query) => query in (kinds.get(spec.kind)?.queries ?? {});
