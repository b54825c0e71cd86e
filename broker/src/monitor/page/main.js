// Signing in, going between views, keeping the one that is shown up to date, and switching profiles.

import { Refusal, ask, hasToken, setToken } from "./api.js";
import { clusters } from "./clusters.js";
import { byId, h, patch } from "./dom.js";
import { incidents } from "./incidents.js";
import { applets, log } from "./library.js";
import { overview } from "./overview.js";
import { address, nothing } from "./parts.js";

/** @import { Caller } from "./api.js" */

const PERIOD_MS = 1000;
const VIEWS = [
  { path: "", title: "Overview", draw: overview },
  { path: "clusters", title: "Clusters", draw: clusters },
  { path: "incidents", title: "Incidents", draw: incidents },
  { path: "applets", title: "Applets", draw: applets },
  { path: "log", title: "Audit log", draw: log },
];

const [view, nav, session] = [byId("view", HTMLElement), byId("nav", HTMLElement), byId("session", HTMLElement)];
const [login, tokenBox] = [byId("login", HTMLFormElement), byId("token", HTMLInputElement)];
const [outage, pause] = [byId("outage", HTMLElement), byId("pause", HTMLButtonElement)];
const dialog = byId("switch", HTMLDialogElement);

/** @type {Caller | null} */
let caller = null;
/** Counts the refreshes, so that a late answer to an earlier one is not shown. */
let turn = 0;
let timer = 0;
let isPaused = false;
let answered = new Date();
let shownPath = "";

/**
 * @param {string} id
 * @param {string} text
 */
function say(id, text) {
  const element = byId(id, HTMLElement);
  if (element.textContent !== text) element.textContent = text;
}

function place() {
  const [path = "", query = ""] = location.hash.replace(/^#\/?/, "").split("?");
  return { path, query: new URLSearchParams(query), isAdmin: caller?.role === "admin" };
}

/** @param {boolean} isSignedIn */
function frame(isSignedIn) {
  login.hidden = isSignedIn;
  nav.hidden = session.hidden = view.hidden = !isSignedIn;
}

/** @param {string} why */
function signOut(why) {
  setToken(null);
  [caller, turn, outage.hidden] = [null, turn + 1, true];
  view.replaceChildren();
  dialog.close();
  frame(false);
  say("login-error", why);
  tokenBox.focus();
}

async function refresh() {
  clearTimeout(timer);
  if (!hasToken()) return;
  const own = ++turn;
  const current = VIEWS.find((it) => it.path === place().path.split("/")[0]);
  try {
    caller ??= /** @type {Caller} */ (await ask("me"));
    const content = await (current?.draw(place()) ?? [nothing("There is no such view.")]);
    if (own !== turn) return;
    show(current, h("div", {}, ...content));
  } catch (error) {
    if (own !== turn) return;
    if (error instanceof Refusal && [401, 403].includes(error.status)) return signOut(`Refused: ${error.message}.`);
    if (error instanceof Refusal && [400, 404].includes(error.status)) show(current, h("div", {}, nothing(`Refused: ${error.message}.`)));
    else showOutage(error instanceof Refusal ? `refuses (${error.message})` : "does not answer");
  }
  timer = setTimeout(poll, PERIOD_MS);
}

/** Nothing is asked while nobody looks. */
function poll() {
  if (isPaused || document.hidden) timer = setTimeout(poll, PERIOD_MS / 4);
  else void refresh();
}

/**
 * @param {(typeof VIEWS)[number] | undefined} current
 * @param {Element} content
 */
function show(current, content) {
  const hasMoved = shownPath !== place().path || !login.hidden;
  frame(true);
  [answered, outage.hidden, shownPath] = [new Date(), true, place().path];
  view.classList.remove("stale");
  say("link", `${isPaused ? "Paused" : "Live"} · ${caller?.name}`);
  patch(nav, VIEWS.map((it) => h("a", { href: `#/${it.path}`, "aria-current": it === current && "page" }, it.title)));
  if (hasMoved) view.replaceChildren();
  patch(view, [...content.childNodes]);
  document.title = `${current?.title ?? "Not found"} · rcode`;
  if (hasMoved) {
    view.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

/** @param {string} what */
function showOutage(what) {
  const shown = view.hasChildNodes() ? ` This is how things were at ${answered.toLocaleTimeString("sv")}.` : "";
  say("outage", `✕ The broker ${what}, and is being tried again.${shown} Recovery goes on without it.`);
  say("link", "Not live");
  outage.hidden = false;
  view.classList.add("stale");
}

/** @param {string} token */
function signIn(token) {
  if (!/^[!-~]+$/.test(token.trim())) return signOut("That is not a token, which is one word of plain letters and digits.");
  setToken(token.trim());
  [caller, tokenBox.value] = [null, ""];
  say("login-error", "");
  void refresh();
}

/** @param {HTMLElement} button */
function confirmSwitch(button) {
  const { environment = "", profile = "" } = button.dataset;
  Object.assign(dialog.dataset, { environment, profile });
  say("switch-title", profile ? `Pin ${environment} to ${profile}?` : `Unpin ${environment}?`);
  say("switch-text", profile ? "Its clusters swap to that profile's applets at once, whatever its readings say." : "Its readings will choose its profile.");
  say("switch-error", "");
  byId("switch-why", HTMLInputElement).value = "";
  dialog.showModal();
}

async function sendSwitch() {
  const { environment, profile } = dialog.dataset;
  try {
    await ask("switch", undefined, { environment, profile: profile || null, why: byId("switch-why", HTMLInputElement).value });
    dialog.close();
    await refresh();
  } catch (error) {
    say("switch-error", error instanceof Refusal ? `Refused: ${error.message}.` : "The broker does not answer, so it may or may not be switched.");
  }
}

/** A link may carry the token, after the `#` that no server sees. It is taken out of the address at once. */
function follow() {
  const token = /^#token=(.+)/.exec(location.hash)?.[1];
  if (token === undefined) return void refresh();
  history.replaceState(null, "", "#/");
  signIn(token);
}

login.addEventListener("submit", (event) => {
  event.preventDefault();
  signIn(tokenBox.value);
});
byId("switch-form", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  void sendSwitch();
});
byId("switch-cancel", HTMLButtonElement).addEventListener("click", () => dialog.close());
byId("leave", HTMLButtonElement).addEventListener("click", () => signOut(""));
pause.addEventListener("click", () => {
  isPaused = !isPaused;
  pause.setAttribute("aria-pressed", String(isPaused));
  void refresh();
});
view.addEventListener("click", ({ target }) => {
  if (target instanceof HTMLButtonElement && target.dataset.environment) confirmSwitch(target);
});
view.addEventListener("input", ({ target }) => {
  if (!(target instanceof HTMLInputElement && target.hasAttribute("data-search"))) return;
  history.replaceState(null, "", address(place(), { search: target.value, page: "" }));
  void refresh();
});
addEventListener("hashchange", follow);

frame(hasToken());
if (!hasToken()) tokenBox.focus();
follow();
