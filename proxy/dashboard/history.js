// The redo history as a graph. Each shard's segments form a chain, and a move is an arrow from one chain to another.
// Events stand in order at even steps, as they come in bursts that a time scale would pile up.

import { clock, count, hueOf, marginFor, note, roughly, several, svg } from "./dom.js";

const LANE = 38;
const BAR = 22;
const LEAST_STEP = 104;
const GAP = 12;

/** @type {(status: Status, width: number) => Child[]} */
export function history(status, width) {
  const { redo_history: segments, hand_overs: moves } = status;
  if (segments.length === 0) return [note("No segments to show.")];
  const left = marginFor(segments.map(({ shard }) => shard));
  // Segments that open within a second, as at a start, share a column.
  const openings = segments.map(({ opened_at }) => Date.parse(opened_at)).sort((one, other) => one - other);
  const starts = openings.filter((time, index) => time - (openings[index - 1] ?? 0) > 1000);
  const events = [...starts, ...moves.map(({ at }) => Date.parse(at))].sort((one, other) => one - other);
  const columns = events.slice(-Math.max(1, Math.floor((width - left) / LEAST_STEP)));
  const step = (width - left) / columns.length;
  /** Negative before the first. @type {(time: string) => number} */
  const column = (time) => columns.findLastIndex((start) => start <= Date.parse(time));

  const spans = segments.map((segment) => {
    const next = segments.find(({ shard, number }) => shard === segment.shard && number === segment.number + 1);
    const sealed = segment.sealed_at === null ? columns.length : column(segment.sealed_at) + 1;
    const [from, to] = [Math.max(0, column(segment.opened_at)), next ? column(next.opened_at) : sealed];
    return { segment, from, to, goesOn: next !== undefined };
  });
  const shown = spans.filter(({ from, to }) => from < to);
  const names = [...new Set(shown.map(({ segment }) => segment.shard))];
  /** @type {(shard: string) => number} */
  const middle = (shard) => names.indexOf(shard) * LANE + BAR / 2 + 1;

  const chains = shown.flatMap(({ segment, from, to, goesOn }) => {
    const { shard, number, redo_rows: rows, sealed_at: sealed } = segment;
    const [x, end, y, color] = [left + from * step, left + to * step - GAP, middle(shard), hueOf(status, shard)];
    const facts = `Segment ${number} of ${shard}, written by ${segment.node.slice(0, 8)} from ${segment.opened_at}`;
    return [
      ...(goesOn ? [svg("line", { class: `chain ${color}`, x1: end, x2: end + GAP, y1: y, y2: y })] : []),
      svg(
        "rect",
        { class: `segment ${color} ${sealed ? "" : "open"}`, x, y: y - BAR / 2, width: end - x, height: BAR, rx: 6 },
        svg("title", {}, sealed ? `${facts} to ${sealed}` : facts),
      ),
      svg("text", { class: "inside", x: x + 8, y: y + 4 }, `#${number}${rows === null ? "" : ` · ${roughly(rows)} rows`}`),
    ];
  });
  const isShown = (/** @type {HandOver} */ { at, source, target }) =>
    column(at) >= 0 && names.includes(source) && names.includes(target);
  const arrows = moves.filter(isShown).flatMap(({ at, source, target, partitions }) => {
    const way = Math.sign(middle(target) - middle(source));
    const x = left + (column(at) + 1) * step - GAP - 10;
    const [start, tip] = [middle(source), middle(target) - (way * BAR) / 2];
    const what = partitions ? several(partitions, "partition") : "the home role";
    return [
      svg(
        "path",
        { class: "move", d: `M${x},${start}m-3,0a3,3 0 1 0 6,0a3,3 0 1 0-6,0M${x},${start}V${tip - way}l-3,${-6 * way}h6l-3,${6 * way}` },
        svg("title", {}, `${what} from ${source} to ${target} at ${at}`),
      ),
      svg("text", { class: "amount", x: x - 8, y: tip - way * 8 + 4, "text-anchor": "end" }, partitions ? count(partitions) : "home"),
    ];
  });
  const y = names.length * LANE;
  const labels = names.map((name) => svg("text", { class: "name", x: 0, y: middle(name) + 4 }, name));
  const times = columns.map((time, index) => svg("text", { x: left + index * step, y }, clock(time)));
  return [svg("svg", { width, height: y + 4 }, ...labels, ...chains, ...arrows, ...times)];
}
