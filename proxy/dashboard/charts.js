// Lines over the node's last ten minutes.

import { bytes, clock, duration, html, hue, note, roughly, svg } from "./dom.js";

const HEIGHT = 124;
const MARGIN = { left: 54, right: 6, top: 8, bottom: 20 };

/** @typedef {{ name: string, classes: string, read: (sample: Sample) => number | null }} Series */

/** @type {(samples: Sample[], width: number) => Child[]} */
export function throughput(samples, width) {
  /** @type {Series[]} */
  const routes = ["relay", "steps", "page", "copy", "other"].map((name, index) => ({
    name,
    classes: hue(index),
    read: (sample) => sample.statements[name] ?? 0,
  }));
  routes.push({ name: "errors", classes: "bad", read: (sample) => sample.errors });
  const used = routes.filter(({ read }, index) => index === 0 || samples.some(read));
  return chart(samples, width, used, roughly, 1);
}

/** @type {(samples: Sample[], width: number) => Child[]} */
export function latency(samples, width) {
  /** @type {Series[]} */
  const series = [
    { name: "median", classes: hue(0), read: (sample) => sample.p50_seconds },
    { name: "99th", classes: hue(2), read: (sample) => sample.p99_seconds },
    { name: "append", classes: "busy", read: (sample) => sample.append_seconds },
  ];
  return chart(samples, width, series, duration, 0.001);
}

/** @type {(samples: Sample[], width: number) => Child[]} */
export function redo(samples, width) {
  return chart(samples, width, [{ name: "redo", classes: "busy", read: (sample) => sample.redo_bytes }], bytes, 1000);
}

/**
 * `least` is the lowest that the top of the scale may be.
 * @type {(samples: Sample[], width: number, series: Series[], format: (value: number) => string, least: number) => Child[]}
 */
function chart(samples, width, series, format, least) {
  const [first, last] = [samples.at(0), samples.at(-1)];
  if (!first || !last || first === last) return [note("Waiting for samples.")];
  const top = roundUp(Math.max(least, ...series.flatMap(({ read }) => samples.map((sample) => read(sample) ?? 0))));
  const [right, floor] = [width - MARGIN.right, HEIGHT - MARGIN.bottom];
  /** @type {(sample: Sample) => number} */
  const x = ({ unix_millis }) =>
    MARGIN.left + ((right - MARGIN.left) * (unix_millis - first.unix_millis)) / (last.unix_millis - first.unix_millis);
  /** @type {(value: number) => number} */
  const y = (value) => floor - ((floor - MARGIN.top) * value) / top;

  const scale = [0, top / 2, top].flatMap((value) => [
    svg("line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, value ? format(value) : "0"),
  ]);
  const times = [
    svg("text", { x: MARGIN.left, y: HEIGHT - 4 }, clock(first.unix_millis)),
    svg("text", { x: right, y: HEIGHT - 4, "text-anchor": "end" }, clock(last.unix_millis)),
  ];
  const lines = series.flatMap(({ classes, read }) =>
    runs(samples, read).flatMap((run) => {
      const points = run.map((sample) => `${x(sample).toFixed(1)},${y(read(sample) ?? 0).toFixed(1)}`);
      const [start, end] = [run[0] ?? first, run.at(-1) ?? last];
      // The first point comes twice, so that a run of one sample shows as a dot.
      return [
        svg("polygon", { class: `area ${classes}`, points: `${x(start)},${floor} ${points.join(" ")} ${x(end)},${floor}` }),
        svg("polyline", { class: `line ${classes}`, points: [points[0], ...points].join(" ") }),
      ];
    }),
  );
  const legend = series.map(({ name, classes, read }) => {
    const value = read(last);
    return html("span", `key ${classes}`, `${name} `, html("b", "", value === null ? "–" : format(value)));
  });
  return [svg("svg", { width, height: HEIGHT, "aria-hidden": "true" }, ...scale, ...times, ...lines), html("div", "legend", ...legend)];
}

/** The stretches in which a series has values. @type {(samples: Sample[], read: Series["read"]) => Sample[][]} */
function runs(samples, read) {
  /** @type {Sample[][]} */
  const all = [[]];
  for (const sample of samples) {
    if (read(sample) === null) all.push([]);
    else all.at(-1)?.push(sample);
  }
  return all.filter((run) => run.length > 0);
}

/** @type {(value: number) => number} */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 3, 4, 6, 8].find((factor) => factor * unit >= value) ?? 10);
}
