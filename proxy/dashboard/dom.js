// Builds the page's elements. A string only ever becomes a text node, so a user's name cannot become markup.

const HUES = 8;

/** @type {(tag: string, classes: string, ...children: Child[]) => HTMLElement} */
export function html(tag, classes, ...children) {
  const element = document.createElement(tag);
  element.className = classes;
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: Child[]) => SVGElement} */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * Fills the element `id` with what `draw` makes for its width. What has not changed stays, and so does a selection.
 * @type {(id: string, draw: (width: number) => Child[]) => void}
 */
export function show(id, draw) {
  const place = /** @type {HTMLElement} */ (document.getElementById(id));
  const next = /** @type {HTMLElement} */ (place.cloneNode());
  next.append(...draw(place.clientWidth));
  if (!next.isEqualNode(place)) place.replaceChildren(...next.childNodes);
}

/** @type {(text: string) => HTMLElement} */
export const note = (text) => html("p", "quiet", text);

/** @type {(index: number) => string} */
export const hue = (index) => `hue${index < 0 ? 4 : index % HUES}`;

/** @type {(status: Status, shard: string) => string} */
export const hueOf = (status, shard) => hue(status.shards.findIndex(({ name }) => name === shard));

/** Room for the longest name, at the left of a drawing. @type {(names: string[]) => number} */
export const marginFor = (names) => 16 + 8 * Math.max(2, ...names.map((name) => name.length));

const brief = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @type {(value: number) => string} */
export const count = (value) => value.toLocaleString("en");

/** @type {(value: number) => string} */
export const roughly = (value) => compact.format(value);

/** @type {(value: number, noun: string) => string} */
export const several = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @type {(value: number) => string} */
export function bytes(value) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log10(Math.max(1, value)) / 3));
  return `${brief.format(value / 1000 ** power)} ${units[power]}`;
}

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  if (seconds < 1) return `${brief.format(seconds * 1000)} ms`;
  if (seconds < 120) return `${brief.format(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${count(Math.round(seconds / 3600))} h`;
}

/** @type {(time: string | number) => string} */
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");
