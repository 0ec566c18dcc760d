import { request } from "../api.js";
import { caption, card, errorNotice, html, notify, saveFile } from "../dom.js";
import { csvText } from "../format.js";
import { nameAt, range } from "../measures.js";

function loadingsCsv({ right, column_names: names }) {
  const header = ["column", ...right.map((_, at) => `factor ${at + 1}`)];
  const lines = range(right[0].length).map((at) => [csvText(nameAt(names, at)), ...right.map((factor) => factor[at])]);
  // The byte-order mark makes Excel read UTF-8.
  return new Blob(["\ufeff", [header, ...lines].map((line) => `${line.join(",")}\r\n`).join("")], { type: "text/csv" });
}

/** Downloads go through `request`, since a plain link would carry no key. */
export function downloadsCard(path, name, factorsPath) {
  const notice = errorNotice();
  const get = async (from, Accept = "*/*") => (await request(from, { headers: { Accept } })).body;
  const offers = [
    ["Factors (.npz)", "For numpy.load: values, vectors and bounds.", "-factors.npz", () => get(factorsPath, "application/x-npz")],
    ["Loadings (.csv)", "For a spreadsheet: a line for each column.", "-loadings.csv", async () => loadingsCsv(JSON.parse(await (await get(factorsPath)).text()))],
    ["Snapshot", "The whole sketch, to load or merge elsewhere.", ".sketch", () => get(`${path}/snapshot`)],
  ];
  const lines = offers.map(([label, about, ending, fetchBlob]) => {
    async function onclick() {
      notify(notice, null);
      await fetchBlob().then((blob) => saveFile(name + ending, blob), (error) => notify(notice, error.message));
    }
    return [html("button", { onclick }, label), caption(about)];
  });
  return card("Downloads", null, html("div", { class: "offers" }, lines), notice);
}
