// Opens the dashboard at KINTSUGI_URL in the Chromium at CHROMIUM. tests/system/dashboard.rs has set the cluster up.
/* global fetch */
const assert = require("node:assert/strict");
const { once } = require("node:events");
const http = require("node:http");
const process = require("node:process");
const { chromium } = require("playwright-core");

const { KINTSUGI_URL: url, CHROMIUM: executablePath } = process.env;
const MARKUP = "<img src=x onerror=alert(1)>";

async function checkPanels(page) {
  const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor({ state: "attached" });
  await shows("#health", "every shard serves");
  await shows("#partitions .owned", "0–3 on s2");
  await shows("#partitions .leaving", "600–601 moving to s1");
  await shows("#partitions .arriving", "700 moving from s2");
  await shows("#shards tbody tr", /^s1servinghome508[0-9a-f]{8}.*B/);
  await shows("#nodes tbody tr", /leader.*s1, s2/);
  await shows("#throughput .key", /relay [1-9]/);
  await shows("#latency .key", /median [0-9.]+ m?s/);
  await shows("#redo .key", /redo [1-9]/);
  await shows("#history .segment", "Segment 1 of s2");
  await shows("#history .move", "4 partitions from s1 to s2");
  await shows("#tasks tbody tr", /^move partitions s1running/);
  await shows("#ingest td", MARKUP);
  assert.equal(await page.locator("main img").count(), 0);
  for (const width of [1400, 420]) {
    await page.setViewportSize({ width, height: 900 });
    await page.waitForFunction(() => globalThis.document.documentElement.scrollWidth <= globalThis.innerWidth);
  }
}

// A page on another port can neither read the status nor begin a load.
async function checkOtherOrigin(browser) {
  const site = http.createServer((_, response) => response.end("<title>elsewhere</title>")).listen(0, "127.0.0.1");
  await once(site, "listening");
  try {
    const page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${site.address().port}/`);
    const loads = async () => (await (await fetch(`${url}v1/transactions`)).json()).transactions.length;
    const before = await loads();
    const post = { method: "POST", mode: "no-cors", body: '{"tables": ["acct"]}' };
    for (const [path, options] of [["v1/status", {}], ["v1/transactions", post]]) {
      await assert.rejects(page.evaluate(([target, how]) => fetch(target, how), [url + path, options]));
    }
    assert.equal(await loads(), before);
  } finally {
    site.close();
  }
}

async function check(browser) {
  const page = await browser.newPage();
  page.setDefaultTimeout(120_000);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  await page.goto(url);
  await checkPanels(page);
  assert.deepEqual(faults, []);
  await assert.rejects(page.locator("#tasks").evaluate((panel) => (panel.innerHTML = "<b>")), /TrustedHTML/);

  await page.route("**/v1/status", (route) => route.abort());
  await page.locator("main.stale").waitFor();
  await page.unroute("**/v1/status");
  await page.locator("#health .good").waitFor();
  await checkOtherOrigin(browser);
}

async function main() {
  // Playwright's own flags already keep the browser off the network.
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  try {
    await check(browser);
  } finally {
    await browser.close();
  }
}

main();
