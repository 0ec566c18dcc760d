// A monitor's latest incidents, its score against the threshold, and accepting the open one.

import { Refusal, request, Watch } from "../api.js";
import { surface } from "../charts/frame.js";
import { scorePlot } from "../charts/plots.js";
import { caption, card, errorNotice, html, listing, notify, setText } from "../dom.js";
import { count, number } from "../format.js";

const MOST_SHOWN = 8;
const HEADINGS = ["Start", "State", "From row", "Rows", "Peak", "Columns to blame"];

const moment = (seconds) => new Date(1000 * seconds).toLocaleString([], { dateStyle: "short", timeStyle: "medium" });

function incidentRow(found, at) {
  const [worst, ...rest] = found.names?.[at] ?? found.columns[at].map((column) => `#${column}`);
  const cells = [
    moment(found.start[at]),
    found.is_open[at] ? html("span", { class: "alerting" }, "Open") : `Ended ${moment(found.end[at])}`,
    count(found.first_row[at]),
    count(found.last_row[at] - found.first_row[at] + 1),
    number(found.peak[at]),
    [html("strong", {}, worst), rest.map((name) => `, ${name}`)],
  ];
  return html("tr", { class: found.is_open[at] && "marked" }, cells.map((cell) => html("td", {}, cell)));
}

function captionFor(info, found, monitor) {
  if (info.rows < monitor.warm_up) return `Learning what is normal from the first ${count(monitor.warm_up)} rows.`;
  const state = found.is_open.at(-1) ? "The sketch does not learn an open incident. Accept it if the change is here to stay." : "No incident is open.";
  return `${state} The dashed line is the threshold. Incidents so far: ${count(found.total)}. Single rows flagged: ${count(info.alarms)}.`;
}

export function incidentsPanel(path, { monitor }) {
  const watch = new Watch();
  const chart = surface(scorePlot);
  const body = html("tbody");
  const table = listing(HEADINGS, body);
  const about = caption("");
  const notice = errorNotice();
  const button = html("button", { hidden: true, onclick: accept }, "Accept as normal");
  let shown = null;

  /** It names the incident on the screen, so one that has opened since is left alone. */
  async function accept() {
    button.disabled = true;
    try {
      await request(`${path}/accept`, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ first_row: shown.first_row.at(-1) }) });
      button.hidden = true;
      notify(notice, null);
    } catch (error) {
      notify(notice, error instanceof Refusal ? `The incident was not accepted. ${error.message}` : error.message);
    }
    button.disabled = false;
  }

  return {
    node: card("Incidents", button, chart.node, html("div", { class: "scrolling" }, table), about, notice),
    async show(info) {
      const found = await watch.readPaced(`${path}/incidents?after=-1`);
      setText(about, captionFor(info, found, monitor));
      if (found === shown) return;
      shown = found;
      button.hidden = !found.is_open.at(-1);
      chart.node.hidden = !found.trace_row.length;
      if (found.trace_row.length) chart.show(found);
      table.hidden = !found.first_row.length;
      body.replaceChildren(...[...found.first_row.keys()].slice(-MOST_SHOWN).reverse().map((at) => incidentRow(found, at)));
    },
  };
}
