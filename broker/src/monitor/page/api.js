// Asking the broker, and the shapes of its answers. The token lasts as long as the tab.

/** @typedef {{name: string, version: number}} AppletRef */
/** @typedef {{clusters: number, troubled: number, nodes: number, connected: number}} Counts */
/** @typedef {{name: string, value: number | null, state: string, derived: boolean, age_ms: number}} Reading */
/**
 * @typedef {{name: string, profile: string, pinned: boolean, profiles: string[], reason: string, automatic: string,
 *   readings: Reading[], conditions: {profile: string, active: boolean, detail: string}[]}} Environment
 */
/**
 * Newest first.
 * @typedef {{step_seconds: number, readings: Record<string, (number | null)[]>,
 *   profiles: {name: string, seconds: number}[]}} Trend
 */
/** @typedef {{clusters: number, recovered: number, failed: number}} Evidence */
/**
 * @typedef {{candidate: AppletRef, baseline: AppletRef, outcome: AppletRef | null, state: string, reason: string,
 *   started_unix_ms: number, tried: Evidence | null, rest: Evidence | null}} Trial
 */
/**
 * @typedef {{brokers: string[], problems: string[], more_problems: number, trials: Trial[], counts: Counts,
 *   environments: {status: Environment, trend: Trend, counts: Counts}[], pages: number}} Overview
 */
/**
 * @typedef {{id: number, name: string, state: string, restarts: number, pending: number[], isolated: boolean,
 *   last_error: string, score_now: number, threshold: number}} Task
 */
/**
 * @typedef {{connected: boolean, waiting: string, reason: string,
 *   passed_over: {name: string, reason: string}[],
 *   status: {id: number, role: string, applet: AppletRef | null, tasks: Task[], problems: string[],
 *     watchdogs: {id: number}[]}}} FleetNode
 */
/**
 * @typedef {{environment: string, app: string, name: string, troubles: string[],
 *   nodes: {node: FleetNode, more_tasks: number}[]}} Cluster
 */
/** @typedef {{clusters: Cluster[], found: number, troubled: number, pages: number}} Clusters */
/** @typedef {{action: string, line: number | null, outcome: string, detail: string, micros: number | null}} Step */
/**
 * @typedef {{id: string, environment: string, app: string, cluster: string, node: number, unix_ms: number,
 *   trigger: string, injected: boolean, applet: AppletRef | null, steps: Step[], more_steps: number,
 *   guards: {line: number, text: string, because: string[]}[], outcome: string,
 *   recovery_micros: number | null}} Incident
 */
/** @typedef {{incidents: Incident[], next_page_token: string, dropped: number}} Incidents */
/** @typedef {{number: number, text: string, held: boolean, acted: boolean}} Line */
/** @typedef {{incident: Incident, script: Line[] | null}} Trace */
/**
 * @typedef {{applet: AppletRef, state: string, nodes: number, signers: string[], published_unix_ms: number,
 *   who: string, why: string}} AppletInfo
 */
/** @typedef {{applets: AppletInfo[], trials: Trial[], pages: number}} Library */
/**
 * @typedef {{sequence: number, unix_ms: number, kind: string, who: string, what: string, why: string,
 *   nodes: string[], times: number}} AuditEntry
 */
/** @typedef {{entries: AuditEntry[], next_page_token: string, expired: number}} Log */
/** @typedef {{name: string, role: string}} Caller */

const KEY = "rcode-token";
const PATIENCE_MS = 10_000;

/** The broker has answered, and said no. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string | null} token */
export function setToken(token) {
  if (token === null) sessionStorage.removeItem(KEY);
  else sessionStorage.setItem(KEY, token);
}

/** @returns {boolean} */
export function hasToken() {
  return sessionStorage.getItem(KEY) !== null;
}

/**
 * Gets `path`, or with a `body` posts to it. Paths are relative, so that a proxy may put the page anywhere.
 * @template T
 * @param {string} path
 * @param {URLSearchParams} [query]
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function ask(path, query, body) {
  const response = await fetch(`api/${path}?${query ?? ""}`, {
    method: body ? "POST" : "GET",
    headers: { authorization: `Bearer ${sessionStorage.getItem(KEY)}`, "content-type": "application/json" },
    body: body ? JSON.stringify(body) : null,
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (response.ok) return response.json();
  const said = await response.json().catch(() => ({ error: `the answer is ${response.status}` }));
  throw new Refusal(response.status, said.error);
}
