// The first view: what is wrong, each environment with its profile and readings, and the latest incidents.

import { ask } from "./api.js";
import { h } from "./dom.js";
import { timeline } from "./incidents.js";
import { address, appletName, badge, choices, counted, duration, figure, heading, nothing, pager, prose, search } from "./parts.js";

/** @import { Counts, Environment, Incidents, Overview, Reading, Trend } from "./api.js" */
/** @import { Place } from "./parts.js" */

const WIDTH = 300;
const HEIGHT = 40;
const LATEST = 6;
/** The seconds that a chart covers at least. */
const SHORTEST = 30;
/** @type {[string, string][]} */
const SPANS = [["600", "10 min"], ["3600", "1 h"], ["10800", "3 h"]];

/** @param {Place} place */
export async function overview(place) {
  /** @type {[Overview, Incidents]} */
  const [all, { incidents }] = await Promise.all([ask("overview", place.query), ask("incidents")]);
  const span = Number(place.query.get("span")) || 600;
  const notices = [
    ...all.problems.map((problem) => h("li", {}, badge("problem", "bad"), " ", prose(problem))),
    all.more_problems > 0 && h("li", {}, `and ${all.more_problems} more; see rcode status`),
    ...all.trials.map((it) =>
      h("li", {}, badge("trial", "busy"), " ", h("a", { href: "#/applets" }, appletName(it.candidate)), ` is ${it.state}: ${it.reason}`),
    ),
  ].filter(Boolean);
  return [
    heading("Overview", h("p.summary", {}, summary(all.counts, ""), all.brokers.length > 1 && ` · ${counted(all.brokers.length, "broker")}`)),
    notices.length > 0 && h("ul.card.notices", { "data-key": "notices" }, notices),
    h(
      "div.heading",
      { "data-key": "environments" },
      h("h2", {}, "Environments"),
      (all.pages > 1 || place.query.has("search")) && search(place, "Find an environment"),
      choices(place, "span", "How far back the charts go", SPANS),
    ),
    all.environments.map((it) => environment(it.status, it.trend, it.counts, span, place.isAdmin)),
    all.environments.length === 0 && nothing("No environment is here. Each needs a policy in the broker's folder."),
    pager(place, all.pages),
    h("div.heading", { "data-key": "latest" }, h("h2", {}, "Latest incidents"), h("a", { href: "#/incidents" }, "All incidents")),
    timeline(incidents.slice(0, LATEST)),
  ];
}

/**
 * @param {Counts} counts
 * @param {string} environment
 */
function summary(counts, environment) {
  const href = address({ path: "clusters" }, { search: environment && `${environment}/` });
  return [
    h("a", { href }, counted(counts.clusters, "cluster")),
    ` · ${counts.connected.toLocaleString("en")} of ${counted(counts.nodes, "node")} connected `,
    counts.troubled > 0 && badge(`${counted(counts.troubled, "cluster")} in trouble`, "bad"),
  ];
}

/**
 * @param {Environment} status
 * @param {Trend} trend
 * @param {Counts} counts
 * @param {number} longest
 * @param {boolean} isAdmin
 */
function environment(status, trend, counts, longest, isAdmin) {
  // A short past fills the charts, and is not squeezed into their edge.
  const span = Math.min(longest, Math.max(SHORTEST, trend.profiles.reduce((sum, it) => sum + it.seconds, 0)));
  const button = (/** @type {string} */ profile, /** @type {string} */ words) =>
    h("button", { type: "button", "data-key": profile, "data-environment": status.name, "data-profile": profile }, words);
  const pins = status.profiles.filter((name) => !status.pinned || name !== status.profile);
  const others = status.conditions.filter((it) => status.pinned || !status.reason.includes(it.detail));
  return h(
    "section.card.environment",
    { "data-key": `environment ${status.name}`, "aria-label": status.name },
    h(
      "div.heading",
      {},
      h("h3", {}, status.name, h("span.faint", {}, " is on "), h("span.profile", {}, status.profile), " ", status.pinned && badge("pinned", "busy")),
      h("p.summary", {}, summary(counts, status.name)),
    ),
    h("p", {}, h("span.faint", {}, "Why: "), prose(status.reason)),
    others.map((it) => h("p.faint", {}, `For ${it.profile}: `, prose(it.detail))),
    profiles(trend, span),
    h("div.charts", {}, status.readings.slice(0, 24).map((reading) => chart(reading, trend, span))),
    isAdmin &&
      h(
        "div.buttons",
        { "data-key": "buttons" },
        pins.map((name) => button(name, `Pin ${name}`)),
        status.pinned && button("", `Unpin, for ${status.automatic}`),
      ),
  );
}

/**
 * A band of the profiles over time.
 * @param {Trend} trend
 * @param {number} span
 */
function profiles(trend, span) {
  const names = [...new Set(trend.profiles.map((it) => it.name))].sort();
  let right = 100;
  const parts = trend.profiles.flatMap(({ name, seconds }) => {
    const width = Math.min(right, (seconds / span) * 100);
    right -= width;
    const place = { x: `${right}%`, width: `${width}%`, height: 22 };
    const box = h(`rect.shade${names.indexOf(name) % 3}`, { width: "100%", height: 22 });
    // A drawing of its own cuts off a name that does not fit.
    return width > 0 ? [h("svg", place, h("title", {}, `${name}, for ${duration(seconds * 1e6)}`), box, h("text", { x: 4, y: 15 }, name))] : [];
  });
  const said = trend.profiles.slice(0, 5).map((it) => `${it.name} for ${duration(it.seconds * 1e6)}`);
  return h(
    "div.band",
    {},
    h("svg", { width: "100%", height: 22, role: "img", "aria-label": `Profiles, the latest first: ${said.join(", ")}` }, parts),
    h("div.axis", {}, h("span", {}, `${duration(span * 1e6)} ago`), h("span", {}, "profile"), h("span", {}, "now")),
  );
}

/**
 * @param {Reading} reading
 * @param {Trend} trend
 * @param {number} span
 */
function chart(reading, trend, span) {
  const past = Object.hasOwn(trend.readings, reading.name) ? (trend.readings[reading.name] ?? []) : [];
  const series = [reading.state === "fresh" ? reading.value : null, ...past];
  const known = series.filter((value) => value !== null);
  const [low, high] = [Math.min(0, ...known), Math.max(0, ...known) * 1.25];
  const x = (/** @type {number} */ index) => Math.max(0, WIDTH * (1 - (index * trend.step_seconds) / span)).toFixed(1);
  const y = (/** @type {number} */ value) => (HEIGHT - 2 - ((value - low) / (high - low || 1)) * (HEIGHT - 4)).toFixed(1);
  const line = series.map((value, index) => {
    if (value === null) return "";
    return `${(series[index - 1] ?? null) === null ? `M${x(index)} ` : "V"}${y(value)}H${x(index + 1)}`;
  });
  const ends = new Set([Math.min(...known), Math.max(...known)].map(figure));
  const range = known.length === 0 ? "no values" : ends.size === 1 ? "steady" : [...ends].join(" to ");
  return h(
    "figure.chart",
    { "data-key": reading.name },
    h(
      "figcaption",
      {},
      h("span", {}, reading.name, reading.name === "error_rate" && h("span.faint", {}, " a minute")),
      h("strong", {}, reading.state !== "fresh" && [badge(reading.state), " "], reading.value !== null && figure(reading.value)),
    ),
    h(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": `${reading.name}: ${range}` },
      h("path", { d: line.join("") }),
    ),
    h("div.axis", {}, h("span", {}, range), h("span", {}, reading.derived ? "derived" : reading.value !== null && `set ${duration(reading.age_ms * 1e3)} ago`)),
  );
}
