// Clusters, drawn as nodes with their roles and tasks.

import { ask } from "./api.js";
import { h } from "./dom.js";
import { address, appletName, badge, counted, figure, heading, nothing, pager, search } from "./parts.js";

/** @import { Cluster, Clusters, FleetNode, Task } from "./api.js" */
/** @import { Place } from "./parts.js" */

/** @param {Place} place */
export async function clusters(place) {
  /** @type {Clusters} */
  const page = await ask("clusters", place.query);
  const trouble = page.troubled > 0 ? `, ${page.troubled} in trouble and shown first` : ", none in trouble";
  return [
    heading("Clusters", h("p.summary", {}, counted(page.found, "cluster"), trouble), search(place, "Find a cluster")),
    page.clusters.map(cluster),
    page.found === 0 && nothing(place.query.has("search") ? "No cluster has that in its name." : "No node has connected yet."),
    pager(place, page.pages),
  ];
}

/** @param {Cluster} it */
function cluster({ environment, app, name, troubles, nodes }) {
  const title = `${environment}/${app}/${name}`;
  return h(
    "section.card.cluster",
    { "data-key": title, "aria-label": title },
    h(
      "div.heading",
      {},
      h("h2", {}, h("span.faint", {}, `${environment} / ${app} / `), name),
      h("p.summary", {}, troubles.length > 0 ? troubles.map((words) => [badge(words, "bad"), " "]) : badge("well", "good")),
      h("a", { href: address({ path: "incidents" }, { environment, app, cluster: name }) }, "Its incidents"),
    ),
    h("div.nodes", {}, nodes.map((it) => node(it.node, it.more_tasks))),
  );
}

/**
 * @param {FleetNode} it
 * @param {number} moreTasks
 */
function node({ status, connected, waiting, reason, passed_over }, moreTasks) {
  const isManager = status.role === "manager";
  const notes = [
    ...(connected && waiting ? [waiting] : []),
    ...status.problems,
    ...status.watchdogs.map((it) => `watchdog ${it.id} has expired`),
  ];
  return h(
    `div.node.${connected ? (isManager ? "manager" : "") : "lost"}`,
    {},
    h(
      "div.node-head",
      {},
      h("h3", {}, `Node ${status.id}`),
      connected ? h("span.role", {}, isManager && h("span", { "aria-hidden": "true" }, "★ "), status.role) : badge("not connected", "bad"),
      h("code", { title: reason }, appletName(status.applet)),
    ),
    notes.map((note) => h("p.note", {}, h("span", { "aria-hidden": "true" }, "▲ "), note)),
    passed_over.map((it) => h("p.faint", {}, `passed over ${it.name}: ${it.reason}`)),
    h("ul.tasks", {}, status.tasks.map(task)),
    moreTasks > 0 && h("p.faint", {}, `and ${counted(moreTasks, "more task")}, none worse than these`),
  );
}

/** @param {Task} it */
function task({ id, name, state, restarts, pending, isolated, last_error, score_now, threshold }) {
  const facts = [
    restarts > 0 && counted(restarts, "restart"),
    isolated && "isolated",
    pending.length > 0 && `error ${pending.join(", ")} pending`,
    last_error && `last error: ${last_error}`,
  ].filter(Boolean);
  return h(
    "li.task",
    { "data-key": id },
    h(`span.task-name.${name.length > 12 ? "long" : ""}`, {}, h("strong", {}, `T${id}`), " ", h("bdi", {}, name)),
    threshold > 0 && gauge(score_now, threshold),
    badge(state),
    facts.length > 0 && h("p.faint", {}, facts.join(" · ")),
  );
}

/**
 * The alpha score as a bar, with the threshold at two thirds of it.
 * @param {number} score
 * @param {number} threshold
 */
function gauge(score, threshold) {
  const isOver = score > threshold;
  const words = `α ${figure(Math.round(score * 10) / 10)} ${isOver ? "is above" : "of"} ${figure(threshold)}`;
  return h(
    `div.gauge.${isOver ? "over" : ""}`,
    { title: "Its alpha-count score, and the threshold above which its faults are not transient" },
    h(
      "svg",
      { height: 12, "aria-hidden": "true" },
      h("rect.track", { y: 3, width: "100%", height: 6, rx: 3 }),
      h("rect.fill", { y: 3, width: `${Math.min(100, (score / threshold) * (200 / 3)).toFixed(1)}%`, height: 6, rx: 3 }),
      h("line", { x1: "66.7%", x2: "66.7%", y1: 0, y2: 12 }),
    ),
    h("span", {}, words),
  );
}
