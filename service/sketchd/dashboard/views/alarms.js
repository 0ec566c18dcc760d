// A monitor's latest alarms. Those of neighbouring rows that blame the same column are one incident.

import { Watch } from "../api.js";
import { caption, card, html, listing, setText } from "../dom.js";
import { count, number } from "../format.js";

const MOST_SHOWN = 8;
/** Rows this near each other belong together. */
const NEAR_ROWS = 20;
/** An incident of so many rows is no chance. */
const MANY_ROWS = 5;
const HEADINGS = ["Time", "From row", "Rows", "Distance", "Columns to blame"];

function incidents({ row, time, distance, threshold, columns, names }) {
  const found = [];
  row.forEach((number, at) => {
    const alarm = { first: number, last: number, rows: 1, time: time[at], distance: distance[at], threshold: threshold[at], blamed: names?.[at] ?? columns[at].map((column) => `#${column}`) };
    const open = found.findLast((incident) => number - incident.last <= NEAR_ROWS && incident.blamed[0] === alarm.blamed[0]);
    if (!open) return found.push(alarm);
    const worst = alarm.distance > open.distance ? alarm : open;
    Object.assign(open, { last: number, rows: open.rows + 1, distance: worst.distance, threshold: worst.threshold, blamed: worst.blamed });
  });
  return found;
}

/** The latest, with up to half the places kept for long ones, which chance alarms would soon push out. */
function worthShowing(all) {
  const long = all.filter(({ rows }) => rows >= MANY_ROWS).slice(-MOST_SHOWN / 2);
  const others = all.filter((incident) => !long.includes(incident)).slice(long.length - MOST_SHOWN);
  return [...long, ...others].sort((a, b) => b.first - a.first);
}

function incidentRow({ first, rows, time, distance, threshold, blamed: [worst, ...rest] }) {
  const when = new Date(1000 * time).toLocaleString([], { dateStyle: "short", timeStyle: "medium" });
  const cells = [when, count(first), count(rows), [number(distance), html("small", {}, ` over ${number(threshold)}`)], [html("strong", {}, worst), rest.map((name) => `, ${name}`)]];
  return html("tr", { class: rows >= MANY_ROWS && "marked" }, cells.map((cell) => html("td", {}, cell)));
}

export function alarmsPanel(path, { monitor }) {
  const watch = new Watch();
  const body = html("tbody");
  const about = caption("");
  const table = listing(HEADINGS, body);
  let total = null;
  return {
    node: card("Alarms", null, html("div", { class: "scrolling" }, table), about),
    async show(info) {
      const isWarming = info.rows < monitor.warm_up;
      setText(about, isWarming ? `Learning what is normal from the first ${count(monitor.warm_up)} rows.` : `${count(info.alarms)} of ${count(info.rows)} rows flagged. A lone row can be chance; a run of them is a fault or a change.`);
      table.hidden = !info.alarms;
      if (info.alarms === total) return;
      const alarms = await watch.readPaced(`${path}/alarms?after=-1`);
      total = alarms.total;
      body.replaceChildren(...worthShowing(incidents(alarms)).map(incidentRow));
    },
  };
}
