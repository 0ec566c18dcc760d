// Looking up one id: its neighbours, and for a row its recommendations.

import { Refusal, requestJson } from "../api.js";
import { caption, card, errorNotice, html, notify, onSubmit, options } from "../dom.js";
import { number } from "../format.js";

const QUESTIONS = [
  ["Similar columns", "similar", { axis: "columns" }],
  ["Recommended columns", "recommend", {}],
  ["Similar rows", "similar", { axis: "rows" }],
];
/** A search for neighbours then uses the factors that the charts were drawn from. */
const MAX_AGE_SECONDS = 10;
const REFUSED_INPUT = 422;

/** It asks for neighbours at the `rank` that the charts use, so that the server has the factors at hand. */
export function searchPanel(path, rank) {
  const known = html("datalist", { id: "known-ids" });
  const input = html("input", { type: "search", required: true, list: known.id, "aria-label": "Id", placeholder: "A row or a column", autocomplete: "off" });
  const lists = html("div", { class: "rankings", "aria-live": "polite" });
  const notice = errorNotice();
  let searches = 0;

  function ranking(title, { ids, scores, personal = ids.length }) {
    const score = (at) => (at < personal ? number(scores[at]) : "popular");
    const line = (id, at) => html("li", {}, html("button", { class: "link", onclick: () => search(id) }, id), html("span", {}, score(at)));
    return html("section", { "aria-label": title }, html("h3", {}, title), ids.length ? html("ol", {}, ids.map(line)) : caption("There are none."));
  }

  async function search(id) {
    const turn = ++searches;
    input.value = id;
    const factors = (query) => (query === "similar" ? { k: rank, max_age: MAX_AGE_SECONDS } : {});
    const ask = ([, query, more]) => requestJson(`${path}/${query}?${new URLSearchParams({ id, ...factors(query), ...more })}`).catch((error) => error);
    const answers = await Promise.all(QUESTIONS.map(ask));
    if (turn !== searches) return;
    const found = answers.flatMap((answer, at) => (answer instanceof Error ? [] : [ranking(QUESTIONS[at][0], answer)]));
    const failure = answers.find((answer) => answer instanceof Error && !(answer instanceof Refusal && answer.status === REFUSED_INPUT));
    notify(notice, failure?.message ?? (found.length ? null : `No row or column is named “${id}”.`));
    lists.replaceChildren(...found);
  }

  const form = onSubmit(html("form", { class: "search", role: "search" }, input, known, html("button", {}, "Find")), () => search(input.value));
  const about = caption("Give a row, such as a user, for its recommendations; or a column, such as an item, for its neighbours.");
  const node = card("Search", null, form, about, notice, lists);
  return {
    node,
    search(id) {
      search(id);
      node.scrollIntoView({ block: "nearest" });
    },
    show({ row_names: rows, column_names: columns }) {
      // Replacing the suggestions would close their list.
      if (document.activeElement !== input) known.replaceChildren(...options([...(columns ?? []), ...(rows ?? [])].slice(0, 1000).map((id) => [id, id])));
    },
  };
}
