// Asks the node for its state while the page is visible, and draws each answer.

import * as charts from "./charts.js";
import { count, html, note, several, show } from "./dom.js";
import { history } from "./history.js";
import { partitions } from "./partitions.js";
import * as tables from "./tables.js";

const PERIOD_MS = 2000;
/** The lists of loads cost SQL, so they are read less often while none is open. */
const IDLE_INGEST_PERIOD_MS = 6000;
const PATIENCE_MS = 10_000;

/** @type {Status | undefined} */
let latest;

/** @type {(path: string) => Promise<any>} */
async function get(path) {
  // The page's own URL may hold a login, which fetch refuses.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error.message);
  return body;
}

/** @type {(failure: unknown) => string} */
const reason = (failure) => (failure instanceof Error ? failure.message : String(failure));

/** @type {(mood: string, word: string, problems: string[]) => void} */
function showHealth(mood, word, problems) {
  show("health", () => [html("span", `badge ${mood}`, word)]);
  show("problems", () => problems.map((text) => html("p", "", text)));
}

/** @type {(status: Status) => void} */
function draw(status) {
  const { topology, samples } = status;
  const facts = [several(status.sessions, "session"), `topology ${count(topology.version)}`, `version ${status.version}`];
  show("facts", () => [facts.join(" · ")]);
  show("throughput", (width) => charts.throughput(samples, width));
  show("latency", (width) => charts.latency(samples, width));
  show("redo", (width) => charts.redo(samples, width));
  show("partitions", (width) => partitions(status, width));
  show("shards", () => tables.shards(status));
  show("nodes", () => tables.nodes(status));
  show("history", (width) => history(status, width));
  show("tasks", () => tables.tasks(status));
}

async function refreshStatus() {
  let isStale = false;
  try {
    const status = /** @type {Status} */ (await get("v1/status"));
    draw((latest = status));
    const missing = Object.entries(status.missing).map(([part, { message }]) => `Cannot show ${part}: ${message}.`);
    showHealth(status.ready ? "good" : "bad", status.not_ready ?? "every shard serves", missing);
  } catch (failure) {
    isStale = true;
    showHealth("bad", "no answer", [`The node gives no status: ${reason(failure)}. Trying again.`]);
  }
  document.querySelector("main")?.classList.toggle("stale", isStale);
  return PERIOD_MS;
}

async function refreshIngest() {
  try {
    /** @type {[{ datasets: Dataset[] }, { transactions: SuperTransaction[] }]} */
    const [{ datasets }, { transactions }] = await Promise.all([get("v1/datasets"), get("v1/transactions")]);
    show("ingest", () => tables.ingest(datasets, transactions));
    if (transactions.some(({ state }) => state === "started")) return PERIOD_MS;
  } catch (failure) {
    show("ingest", () => [note(`Cannot list the loads: ${reason(failure)}.`)]);
  }
  return IDLE_INGEST_PERIOD_MS;
}

/** `refresh` says how long to wait before the next. @type {(refresh: () => Promise<number>) => Promise<void>} */
async function repeat(refresh) {
  for (;;) {
    const pause = document.hidden ? PERIOD_MS : await refresh();
    await new Promise((resume) => setTimeout(resume, pause));
  }
}

addEventListener("resize", () => latest && draw(latest));
repeat(refreshStatus);
repeat(refreshIngest);
