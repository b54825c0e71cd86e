// What several views show alike. No meaning rests on colour: each state has its word, and a sign of its own shape.

import { h } from "./dom.js";

/** @import { AppletRef } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @typedef {{path: string, query: URLSearchParams, isAdmin: boolean}} Place */
/** @typedef {"good" | "bad" | "busy" | "quiet"} Tone */

const SIGNS = { good: "✓", bad: "✕", busy: "▲", quiet: "○" };
/** @type {Record<string, Tone>} */
const TONES = Object.fromEntries(
  Object.entries({
    good: ["running", "recovered", "done", "promoted", "current", "fresh"],
    bad: ["failed", "unhandled", "withdrawn", "untrusted", "refusal"],
    busy: ["starting", "stopping", "under way", "interrupted", "inconclusive", "on trial", "stale", "missing"],
  }).flatMap(([tone, words]) => words.map((word) => [word, /** @type {Tone} */ (tone)])),
);

/**
 * @param {string} word
 * @param {Tone} [tone]
 */
export function badge(word, tone = Object.hasOwn(TONES, word) ? TONES[word] : "quiet") {
  return h(`span.badge.${tone}`, {}, h("span", { "aria-hidden": "true" }, SIGNS[tone ?? "quiet"], " "), word);
}

/** @param {AppletRef | null} applet */
export function appletName(applet) {
  return applet ? `${applet.name}@${applet.version}` : "no applet";
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number} value */
export function figure(value) {
  return String(Number(value.toPrecision(4)));
}

/** @param {number} micros */
export function duration(micros) {
  if (micros < 1e6) return `${(micros / 1e3).toFixed(micros < 1e5 ? 1 : 0)} ms`;
  if (micros < 120e6) return `${(micros / 1e6).toFixed(micros < 1e7 ? 1 : 0)} s`;
  return micros < 7200e6 ? `${Math.round(micros / 60e6)} min` : `${Math.round(micros / 3600e6)} h`;
}

/**
 * In the reader's own time, with the day unless that is today.
 * @param {number} unixMs
 */
export function time(unixMs) {
  const date = new Date(unixMs);
  if (unixMs === 0 || Number.isNaN(date.getTime())) return h("span", {}, "–");
  const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toLocaleDateString("sv")} `;
  return h("time", { datetime: date.toISOString(), title: date.toISOString() }, day, date.toLocaleTimeString("sv"));
}

/**
 * The address of `place` with these `changes` to its query. An empty one is taken out.
 * @param {{path: string, query?: URLSearchParams}} place
 * @param {Record<string, string | number>} changes
 */
export function address(place, changes) {
  const query = new URLSearchParams(place.query);
  for (const [key, value] of Object.entries(changes)) {
    if (value) query.set(key, String(value));
    else query.delete(key);
  }
  return `#/${place.path}${query.size ? `?${query}` : ""}`;
}

/**
 * @param {string} title
 * @param {...Child} tools
 */
export function heading(title, ...tools) {
  return h("div.heading", { "data-key": title }, h("h1", {}, title), ...tools);
}

/**
 * A box that narrows the view as one types.
 * @param {Place} place
 * @param {string} label
 */
export function search(place, label) {
  const value = place.query.get("search") ?? "";
  return h("input", { type: "search", "data-search": true, "aria-label": label, placeholder: label, value });
}

/**
 * Links of which one is chosen.
 * @param {Place} place
 * @param {string} key
 * @param {string} label
 * @param {[string, string][]} options Each with its value and its words. The first is the default.
 */
export function choices(place, key, label, options) {
  const chosen = place.query.get(key) ?? options[0]?.[0];
  const link = (/** @type {[string, string]} */ [value, words]) =>
    h("a", { href: address(place, { [key]: value, token: "" }), "aria-current": value === chosen && "true" }, words);
  return h("nav.choices", { "aria-label": label }, options.map(link));
}

/**
 * @param {Place} place
 * @param {number} pages
 */
export function pager(place, pages) {
  const page = Number(place.query.get("page")) || 0;
  if (pages <= 1 && page === 0) return null;
  return h(
    "nav.pager",
    { "aria-label": "Pages", "data-key": "pager" },
    page > 0 && h("a", { href: address(place, { page: Math.max(0, Math.min(page, pages) - 1) }), "data-key": "back" }, "← Previous"),
    h("span", {}, `Page ${page + 1} of ${pages}`),
    page + 1 < pages && h("a", { href: address(place, { page: page + 1 }), "data-key": "on" }, "Next →"),
  );
}

/**
 * For what is listed newest first.
 * @param {Place} place
 * @param {string} token
 */
export function older(place, token) {
  return h(
    "nav.pager",
    { "aria-label": "Pages", "data-key": "pager" },
    place.query.has("token") && h("a", { href: address(place, { token: "" }), "data-key": "back" }, "← Newest"),
    token !== "" && h("a", { href: address(place, { token }), "data-key": "on" }, "Older →"),
  );
}

/**
 * On a narrow screen each row becomes a block, with its headings beside its cells.
 * @param {string[]} headings
 * @param {{key: string | number, cells: Child[]}[]} rows
 */
export function table(headings, rows) {
  const cell = (/** @type {Child} */ content, /** @type {number} */ column) =>
    h("td", { "data-heading": headings[column] }, h("div", {}, content));
  return h(
    "table.card",
    {},
    h("thead", {}, h("tr", {}, headings.map((words) => h("th", { scope: "col" }, words)))),
    h("tbody", {}, rows.map(({ key, cells }) => h("tr", { "data-key": key }, cells.map(cell)))),
  );
}

/**
 * The broker quotes as it would in a terminal.
 * @param {string} text
 */
export function prose(text) {
  const parts = text.split("`");
  return parts.length % 2 ? parts.map((part, index) => (index % 2 ? h("code", {}, part) : part)) : [text];
}

/** @param {...Child} words */
export function nothing(...words) {
  return h("p.nothing", {}, ...words);
}
