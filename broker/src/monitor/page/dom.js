// Building the page, and bringing it up to date in place. Text only ever becomes a text node or an attribute's value.

/** @typedef {Node | string | number | null | undefined | false} Leaf */
/** @typedef {Leaf | Leaf[] | Leaf[][]} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined>} Attributes */

const DRAWN = new Set(["svg", "g", "rect", "line", "path", "circle", "text", "title"]);
/** What could reorder or hide the text around it. */
const STEERING = /[^\P{Cc}\n\t]|[\u2028-\u202e\u2066-\u2069]/gu;

/**
 * An element. Its `tag` may have classes after dots.
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 * @returns {Element}
 */
export function h(tag, attributes, ...children) {
  const [name = "div", ...classes] = tag.split(".");
  const element = DRAWN.has(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  for (const [key, value] of Object.entries(attributes)) {
    if (value !== null && value !== undefined && value !== false) {
      element.setAttribute(key, value === true ? "" : String(value));
    }
  }
  for (const child of children.flat(2)) {
    if (child instanceof Node) {
      element.append(child);
    } else if (child !== null && child !== undefined && child !== false) {
      element.append(String(child).replace(STEERING, (it) => `\\u{${it.charCodeAt(0).toString(16)}}`));
    }
  }
  return element;
}

/**
 * Gives `parent` these `children`, keeping the elements that it has wherever it can. So focus, selection and what is
 * being typed outlast an update. An element with a `data-key` stands only for one with the same.
 * @param {Element} parent
 * @param {Node[]} children
 */
export function patch(parent, children) {
  const keyOf = (/** @type {Node} */ node) => (node instanceof Element ? node.getAttribute("data-key") : null);
  const wanted = new Set(children.map(keyOf));
  for (const node of [...parent.childNodes]) {
    if (keyOf(node) !== null && !wanted.has(keyOf(node))) node.remove();
  }
  const spare = new Set([...parent.childNodes]);
  children.forEach((child, index) => {
    let match;
    for (const node of spare) {
      if (node.nodeName === child.nodeName && keyOf(node) === keyOf(child)) {
        match = node;
        break;
      }
    }
    if (match) {
      spare.delete(match);
      update(match, child);
    }
    const there = parent.childNodes[index] ?? null;
    if (there !== (match ?? child)) {
      const focused = document.activeElement;
      parent.insertBefore(match ?? child, there);
      // Moving an element takes its focus away.
      if (focused instanceof HTMLElement && match?.contains(focused)) focused.focus({ preventScroll: true });
    }
  });
  for (const node of spare) node.remove();
}

/**
 * @param {Node} node
 * @param {Node} model
 */
function update(node, model) {
  if (!(node instanceof Element && model instanceof Element)) {
    if (node.nodeValue !== model.nodeValue) node.nodeValue = model.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  if (node instanceof HTMLInputElement && node !== document.activeElement) node.value = node.defaultValue;
  patch(node, [...model.childNodes]);
}

/**
 * An element of index.html.
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 * @returns {T}
 */
export function byId(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`the page lacks #${id}`);
  return element;
}
