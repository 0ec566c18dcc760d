import { svg } from "../dom.js";
import { number } from "../format.js";

const MARGIN = 14;
/** Of a label, in pixels. */
const LETTER_WIDTH = 6.2;
const LINE_HEIGHT = 12;
const MOST_LETTERS = 24;
/** So many labels may cover a dot. */
const SURE_LABELS = 12;

const shortened = (name) => ([...name].length > MOST_LETTERS ? `${[...name].slice(0, MOST_LETTERS - 1).join("")}…` : name);
const overlap = (a, b) => a.left < b.left + b.width && b.left < a.left + a.width && Math.abs(a.y - b.y) < LINE_HEIGHT;

/** From a value to a pixel, for a range that takes in zero. */
function scale(values, from, to) {
  const low = Math.min(0, ...values);
  const high = Math.max(0, ...values);
  return (value) => from + (to - from) * (high > low ? (value - low) / (high - low) : 0.5);
}

/** `points` are {name, x, y}, the most important first. One whose label finds no room is named only by its tooltip. */
export function scatterPlot({ width, height }, points, onChoose) {
  const x = scale(points.map((point) => point.x), MARGIN, width - MARGIN);
  const y = scale(points.map((point) => point.y), height - MARGIN, 2 * MARGIN);
  const taken = points.map((point) => ({ left: x(point.x) - 2, y: y(point.y), width: 4 }));
  const labels = [];

  function labelOf(point) {
    const text = shortened(point.name);
    const length = LETTER_WIDTH * [...text].length;
    const places = [0, -LINE_HEIGHT, LINE_HEIGHT].flatMap((shift) =>
      [x(point.x) + 6, x(point.x) - 6 - length].map((left) => ({ left, y: y(point.y) + shift, width: length })),
    );
    const free = places.filter((box) => box.left >= 0 && box.left + length <= width && !labels.some((other) => overlap(box, other)));
    const place = free.find((box) => !taken.some((dot) => overlap(box, dot))) ?? (labels.length < SURE_LABELS ? free[0] : null);
    if (place) labels.push(place);
    return place && svg("text", { x: place.left, y: place.y + 4 }, text);
  }

  const marks = points.map((point) => {
    const dot = svg("circle", { class: "dot", cx: x(point.x), cy: y(point.y), r: 3 });
    return svg("g", { class: onChoose && "choosable", onclick: () => onChoose?.(point.name) }, svg("title", {}, point.name), dot, labelOf(point));
  });
  const axes = [svg("line", { class: "grid", x1: 0, x2: width, y1: y(0), y2: y(0) }), svg("line", { class: "grid", x1: x(0), x2: x(0), y1: MARGIN, y2: height })];
  const stops = points.map((point) => ({ x: x(point.x), text: `${point.name}: ${number(point.x)}, ${number(point.y)}` }));
  return {
    node: svg("svg", { width, height, "aria-hidden": "true" }, axes, marks),
    stops: stops.sort((a, b) => a.x - b.x),
    label: `${points.length} columns on two factors`,
  };
}
