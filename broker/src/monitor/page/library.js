// Applets with their versions and trials, and the audit log.

import { ask } from "./api.js";
import { h } from "./dom.js";
import { appletName, badge, choices, counted, heading, nothing, older, pager, prose, search, table, time } from "./parts.js";

/** @import { AuditEntry, Evidence, Library, Log } from "./api.js" */
/** @import { Place } from "./parts.js" */

const KINDS = ["publish", "switch", "trial", "policy", "token", "trust", "backup", "assignment", "refusal"];
const NAMED = 3;

/** @param {Place} place */
export async function applets(place) {
  /** @type {Library} */
  const page = await ask("applets", place.query);
  const side = (/** @type {Evidence | null} */ it) =>
    it ? [counted(it.clusters, "cluster"), `${it.recovered}\u00a0recovered`, `${it.failed}\u00a0failed`].join(", ") : "–";
  const trials = page.trials.map((it) => ({
    key: appletName(it.candidate),
    cells: [
      h("code", {}, appletName(it.candidate)),
      [badge(it.state, it.state === "running" ? "busy" : undefined), it.outcome && ` as ${appletName(it.outcome)}`],
      time(it.started_unix_ms),
      side(it.tried),
      side(it.rest),
      it.reason,
    ],
  }));
  const versions = page.applets.map((it) => ({
    key: appletName(it.applet),
    cells: [h("code", {}, appletName(it.applet)), badge(it.state), it.nodes, time(it.published_unix_ms), it.who, it.why, h("code", {}, it.signers.join(" "))],
  }));
  return [
    heading("Applets", h("p.summary", {}, "The last five versions of each, or all of one that you find"), search(place, "Find an applet")),
    versions.length > 0
      ? table(["Version", "State", "Nodes", "Published", "By", "Why", "Keys"], versions)
      : nothing("No applet is here. ", h("code", {}, "rcode publish"), " adds one."),
    pager(place, page.pages),
    h("h2", {}, "Trials"),
    trials.length > 0
      ? table(["Version", "State", "Started", "On trial", "The rest", "Why"], trials)
      : nothing("There has been none. ", h("code", {}, "rcode trial start"), " begins one."),
  ];
}

/** @param {Place} place */
export async function log(place) {
  /** @type {Log} */
  const page = await ask("log", place.query);
  const rows = page.entries.map((it) => ({
    key: it.sequence,
    cells: [time(it.unix_ms), it.kind === "refusal" ? badge(it.kind) : it.kind, it.who, what(it), prose(it.why)],
  }));
  /** @type {[string, string][]} */
  const kinds = KINDS.map((kind) => [kind, kind]);
  return [
    heading("Audit log", choices(place, "kind", "Kind of entry", [["", "all"], ...kinds])),
    rows.length > 0
      ? table(["When", "Kind", "Who", "What", "Why"], rows)
      : nothing(page.next_page_token ? "There is none among these; look at older ones." : "There is no such entry."),
    older(place, page.next_page_token),
    page.expired > 0 && nothing(`${page.expired.toLocaleString("en")} earlier entries are no longer kept.`),
  ];
}

/** @param {AuditEntry} it */
function what({ what, nodes, times }) {
  const more = nodes.length > NAMED ? ` and ${nodes.length - NAMED} more` : "";
  return [what, times > 1 && ` ${times} times`, nodes.length > 0 && h("p.faint", {}, nodes.slice(0, NAMED).join(", "), more)];
}
