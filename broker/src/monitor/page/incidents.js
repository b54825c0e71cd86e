// The timeline of incidents, and the trace of one.

import { ask } from "./api.js";
import { h } from "./dom.js";
import { address, appletName, badge, counted, duration, heading, nothing, older, table, time } from "./parts.js";

/** @import { Incident, Incidents, Line, Trace } from "./api.js" */
/** @import { Place } from "./parts.js" */

/** @param {Place} place */
export async function incidents(place) {
  const id = place.path.split("/")[1];
  if (id) return trace(await ask(`incidents/${encodeURIComponent(id)}`));
  /** @type {Incidents} */
  const page = await ask("incidents", place.query);
  const only = ["environment", "app", "cluster"].map((key) => place.query.get(key)).filter(Boolean);
  return [
    heading("Incidents", only.length > 0 && h("p.summary", {}, `Of ${only.join("/")} · `, h("a", { href: "#/incidents" }, "Show all"))),
    timeline(page.incidents),
    older(place, page.next_page_token),
    page.dropped > 0 && nothing(`The history is bounded, and has dropped ${counted(page.dropped, "incident")}.`),
  ];
}

/** @param {Incident[]} all */
export function timeline(all) {
  const entry = (/** @type {Incident} */ it) => {
    const actions = it.steps.map((step) => step.action).join(", ") + (it.more_steps > 0 ? `, and ${it.more_steps} more` : "");
    return h(
      "li",
      { "data-key": it.id },
      time(it.unix_ms),
      h(
        "div.what",
        {},
        h("a", { href: `#/incidents/${it.id}` }, it.trigger),
        it.injected && [" ", h("span.tag", {}, "injected")],
        h("p.faint", {}, h("code", {}, actions || "no action"), ` by ${appletName(it.applet)} in ${where(it)}`),
      ),
      h("div.end", {}, badge(it.outcome), it.recovery_micros !== null && h("span.faint", {}, duration(it.recovery_micros))),
    );
  };
  return all.length > 0 ? h("ol.card.timeline", { "data-key": "timeline" }, all.map(entry)) : nothing("No recovery has run yet.");
}

/** @param {Incident} it */
function where(it) {
  return `${it.environment}/${it.app}/${it.cluster}`;
}

/** @param {Trace} it */
function trace({ incident: it, script }) {
  const fact = (/** @type {string} */ name, /** @type {import("./dom.js").Child} */ value) =>
    h("div", {}, h("dt", {}, name), h("dd", {}, value));
  const steps = it.steps.map((step, key) => ({
    key,
    cells: [
      h("code", {}, step.action),
      step.line ?? "–",
      [badge(step.outcome), " ", step.detail],
      step.micros === null ? "–" : duration(step.micros),
    ],
  }));
  const guards = it.guards.map((guard) => ({ number: guard.line, text: guard.text, held: true, acted: false }));
  return [
    heading(`Incident ${it.id}`, h("a", { href: "#/incidents" }, "All incidents")),
    h(
      "dl.card.facts",
      {},
      fact("Trigger", [it.trigger, it.injected && " ", it.injected && h("span.tag", {}, "injected")]),
      fact("When", time(it.unix_ms)),
      fact("Where", [h("a", { href: address({ path: "clusters" }, { search: where(it) }) }, where(it)), `, managed by node ${it.node}`]),
      fact("Applet", h("code", {}, appletName(it.applet))),
      fact("Outcome", [badge(it.outcome), it.recovery_micros !== null && ` ${duration(it.recovery_micros)} from detection to the last action`]),
    ),
    h("h2", {}, "What recovery did"),
    steps.length > 0 ? table(["Action", "Line", "How it ended", "After"], steps) : nothing("Nothing: no section acted on this."),
    it.more_steps > 0 && nothing(`There were ${counted(it.more_steps, "more action")}.`),
    h("h2", {}, "Which rule decided"),
    script === null && nothing(`The library does not have this ${appletName(it.applet)}, so only the guards that held are shown.`),
    it.guards.length === 0 && nothing("No section's guard held. To see what each saw, give ", h("code", {}, `rcode explain ${it.id} --scenario`), " to ", h("code", {}, "rcode simulate --trace"), "."),
    source(script ?? guards, it),
    h("h2", {}, "Would another applet have done better?"),
    h("pre.card.command", {}, `rcode replay other.ariel ${it.id}`),
  ];
}

/**
 * @param {Line[]} lines
 * @param {Incident} incident
 */
function source(lines, incident) {
  /** @type {Element[]} */
  let reasons = [];
  const rows = lines.flatMap((line, index) => {
    const next = lines[index + 1];
    const begun = incident.guards.filter((guard) => guard.line === line.number);
    reasons.push(...begun.flatMap((guard) => guard.because).map((words) => h("div.because", {}, words)));
    const isElse = begun.length > 0 && begun.every((guard) => /^else\b/i.test(guard.text));
    const mark = [line.held && (isElse ? "else" : "held"), line.acted && "acted"].filter(Boolean).join(", ");
    const row = h(
      `div.line.${mark ? "marked" : ""}`,
      {},
      h("span.number", {}, line.number),
      h("code", {}, line.text),
      mark && h("span.mark", {}, `◀ ${mark}`),
    );
    // A guard's reasons follow its last line.
    const goesOn = line.held && next?.held && !incident.guards.some((guard) => guard.line === next.number);
    const after = goesOn ? [] : reasons;
    reasons = goesOn ? reasons : [];
    return [row, ...after, ...(next && next.number > line.number + 1 ? [h("div.gap", {}, "⋯")] : [])];
  });
  return rows.length > 0 && h("div.card.source", {}, rows);
}
