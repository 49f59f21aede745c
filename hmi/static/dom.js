// Builds elements from values. Nothing here parses markup, so outside text can only ever be text.

export const $ = (selector, root = document) => root.querySelector(selector);
export const $$ = (selector, root = document) => [...root.querySelectorAll(selector)];

const isContent = (child) => child !== null && child !== undefined && child !== false && child !== "";
const contentOf = (children) => children.flat(Infinity).filter(isContent);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value !== null && value !== undefined) element.setAttribute(name, value);
  }
  element.append(...contentOf(children));
  return element;
}

export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const rendered = new WeakMap();

/** Rebuilds an element's content only when `facts` have changed, so focus and selection survive the rest. */
export function render(element, facts, build) {
  const key = JSON.stringify(facts ?? null);
  if (rendered.get(element) === key) return;
  rendered.set(element, key);
  const hadFocus = element.contains(document.activeElement) && element !== document.activeElement;
  element.replaceChildren(...contentOf([build(facts)]));
  if (hadFocus) element.closest("[tabindex]")?.focus({ preventScroll: true });
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Unlike `disabled`, this leaves the keyboard's focus on a button that is busy for a moment. */
export function enable(button, isEnabled) {
  button.setAttribute("aria-disabled", String(!isEnabled));
}

/** Swallows every tap on a control that is not enabled, and calls `explain` in its place. */
export function onDisabledTap(explain) {
  const swallow = (event) => {
    if (!event.target.closest('[aria-disabled="true"]')) return;
    event.preventDefault();
    event.stopPropagation();
    explain();
  };
  document.addEventListener("click", swallow, { capture: true });
}

export function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action(form.elements);
  });
}

const DOUBLE_TAP_MS = 600;

/** For an action whose second tap would hit something else, or undo the first. */
export function oncePerTap(action) {
  let actedAt = -Infinity;
  return (...values) => {
    if (performance.now() - actedAt < DOUBLE_TAP_MS) return;
    actedAt = performance.now();
    action(...values);
  };
}
