// The partition map: a lane for each shard, with what it owns and what is on its way in or out.

import { count, html, hueOf, marginFor, svg } from "./dom.js";

const LANE = 24;
const BAR = 18;
const RIGHT = 52;

/** @typedef {{ first: number, last: number }} Range */

/** @type {(status: Status, width: number) => Child[]} */
export function partitions(status, width) {
  const { ranges, partitions: total } = status.topology;
  // The node knows the ranges even when it cannot list the shards.
  const names = [...new Set([...status.shards.map(({ name }) => name), ...ranges.map(({ shard }) => shard)])];
  const left = marginFor(names);
  const unit = (width - left - RIGHT) / total;
  /** @type {(classes: string, shard: string, range: Range, remark: string) => SVGElement} */
  const bar = (classes, shard, { first, last }, remark) =>
    svg(
      "rect",
      {
        class: classes,
        x: left + first * unit,
        y: names.indexOf(shard) * LANE + 1,
        width: Math.max(2, (last - first + 1) * unit),
        height: BAR,
        rx: 2,
      },
      svg("title", {}, `${first === last ? first : `${first}–${last}`} ${remark}`),
    );

  const lanes = names.flatMap((name, index) => {
    const owned = ranges.filter(({ shard }) => shard === name);
    const size = owned.reduce((sum, { first, last }) => sum + last - first + 1, 0);
    const y = index * LANE + 15;
    return [
      svg("text", { class: "name", x: 0, y }, name),
      svg("rect", { class: "track", x: left, y: index * LANE + 1, width: total * unit, height: BAR, rx: 2 }),
      ...owned.map((range) => bar(`owned ${hueOf(status, name)}`, name, range, `on ${name}`)),
      svg("text", { class: "name", x: width, y, "text-anchor": "end" }, count(size)),
    ];
  });
  const moving = status.moves.flatMap(({ source, target, partitions }) =>
    rangesOf(partitions).flatMap((range) => [
      bar("leaving", source, range, `moving to ${target}`),
      bar("arriving", target, range, `moving from ${source}`),
    ]),
  );
  const y = names.length * LANE + 9;
  const ticks = [0, 1, 2, 3, 4].map((quarter) => {
    const anchor = ["start", "middle", "middle", "middle", "end"][quarter] ?? "";
    const id = Math.min(total - 1, Math.floor((total * quarter) / 4));
    return svg("text", { x: left + (total * unit * quarter) / 4, y, "text-anchor": anchor }, String(id));
  });
  const captions = status.moves.map(({ what }) => html("span", "key busy", `moving ${what}`));
  return [svg("svg", { width, height: y + 5 }, ...lanes, ...moving, ...ticks), html("div", "legend", ...captions)];
}

/** @type {(ascending: number[]) => Range[]} */
function rangesOf(ascending) {
  /** @type {Range[]} */
  const ranges = [];
  for (const id of ascending) {
    const open = ranges.at(-1);
    if (open?.last === id - 1) open.last = id;
    else ranges.push({ first: id, last: id });
  }
  return ranges;
}
