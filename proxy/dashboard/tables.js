// Shards, nodes, tasks and loads, as tables.

import { bytes, clock, count, duration, html, hueOf, note } from "./dom.js";

const RECENT = 6;

/** Any other state is one that passes. @type {Record<string, string>} */
const MOODS = {
  serving: "good",
  following: "good",
  done: "good",
  committed: "good",
  published: "good",
  down: "bad",
  failed: "bad",
  expired: "bad",
  aborted: "idle",
  cancelled: "idle",
  queued: "idle",
};

/** @type {(state: string | null) => Child} */
const badge = (state) => (state ? html("span", `badge ${MOODS[state] ?? "busy"}`, state) : "");

/** @type {(text: string | null) => Child} */
const error = (text) => (text ? html("span", "error", text) : "");

/**
 * A column is a heading, the classes of its cells, and their content. One that is empty in every row is left out.
 * @template Row
 * @param {Row[]} rows
 * @param {[string, string, (row: Row) => Child][]} columns
 */
function table(rows, columns) {
  const used = columns.filter(([, , cell]) => rows.some((row) => cell(row) !== ""));
  const head = html("tr", "", ...used.map(([heading, classes]) => html("th", classes, heading)));
  const lines = rows.map((row) => html("tr", "", ...used.map(([, classes, cell]) => html("td", classes, cell(row)))));
  return html("table", "", html("thead", "", head), html("tbody", "", ...lines));
}

/**
 * All that are open, and after them as many others as there is room for.
 * @type {<Row>(newestFirst: Row[], isOpen: (row: Row) => boolean) => Row[]}
 */
function recent(newestFirst, isOpen) {
  const open = newestFirst.filter(isOpen);
  return [...open, ...newestFirst.filter((row) => !isOpen(row)).slice(0, Math.max(1, RECENT - open.length))];
}

/** @type {(status: Status) => Child[]} */
export function shards(status) {
  return [
    table(status.shards, [
      ["Shard", "", ({ name }) => html("span", `key ${hueOf(status, name)}`, name)],
      ["State", "", ({ state }) => badge(state)],
      ["Role", "", ({ is_home, membership }) => (is_home ? "home" : membership)],
      ["Partitions", "number", ({ partitions }) => count(partitions)],
      ["Owner", "", ({ node }) => node?.slice(0, 8) ?? ""],
      ["Not yet logged", "number", ({ lag_bytes }) => (typeof lag_bytes === "number" ? bytes(lag_bytes) : "")],
      ["Lag", "number", ({ lag_seconds }) => (typeof lag_seconds === "number" ? duration(lag_seconds) : "")],
      ["Standby", "", ({ standby }) => badge(standby)],
      ["Error", "prose", (shard) => error(shard.state === "serving" ? shard.standby_error : shard.last_error)],
    ]),
  ];
}

/** @type {(status: Status) => Child[]} */
export function nodes(status) {
  return [
    table(status.nodes, [
      ["Node", "", ({ id }) => id.slice(0, 8)],
      ["Role", "", ({ is_leader }) => (is_leader ? "leader" : "follower")],
      ["Address", "", ({ address }) => address ?? ""],
      ["Owns", "prose", ({ id }) => status.shards.flatMap(({ node, name }) => (node === id ? [name] : [])).join(", ")],
    ]),
  ];
}

/** @type {(status: Status) => Child[]} */
export function tasks({ tasks }) {
  if (tasks.length === 0) return [note("No task has run.")];
  return [
    table(recent(tasks.toReversed(), (task) => task.finished_at === null), [
      ["Task", "", ({ kind, shard }) => `${kind.replaceAll("_", " ")} ${shard ?? ""}`],
      ["State", "", ({ state }) => badge(state)],
      ["Since", "", (task) => clock(task.finished_at ?? task.submitted_at)],
      ["Progress", "prose", (task) => error(task.error) || (task.progress ?? "")],
    ]),
  ];
}

/** @type {(datasets: Dataset[], transactions: SuperTransaction[]) => Child[]} */
export function ingest(datasets, transactions) {
  if (datasets.length + transactions.length === 0) return [note("No load has begun.")];
  return [
    table(recent(transactions, ({ state }) => state === "started"), [
      ["Load into", "prose", ({ dataset, tables }) => dataset ?? tables.join(", ")],
      ["State", "", ({ state }) => badge(state)],
      ["Uploads", "number", ({ uploads }) => count(uploads)],
      ["Rows", "number", ({ rows }) => count(rows)],
      ["Received", "number", (load) => bytes(load.bytes + load.receiving_bytes)],
    ]),
    table(recent(datasets, ({ state }) => state !== "published"), [
      ["Dataset", "prose", ({ name }) => name],
      ["State", "", ({ state }) => badge(state)],
      ["Tables", "number", ({ tables }) => count(tables.length)],
      ["Rows", "number", ({ rows }) => count(rows)],
      ["Open loads", "number", ({ open_transactions }) => count(open_transactions)],
    ]),
  ];
}
