// The side panel's tabs. The address names the open one, so a reload or a bookmark keeps it.
import { $, $$ } from "./dom.js";

const all = $$('[role="tab"]');
const nameOf = (tab) => tab.getAttribute("aria-controls");
const available = () => all.filter((tab) => !tab.hidden);
// With a slash, so that the browser does not scroll to the panel of that id.
const current = () => available().find((tab) => `#/${nameOf(tab)}` === location.hash) ?? available()[0];

export const isOpen = (name) => nameOf(current()) === name;

/** From the next update on, and without taking the keyboard's focus. */
export function show(name) {
  history.replaceState(null, "", `#/${name}`);
}

export function open(name) {
  show(name);
  document.dispatchEvent(new Event("viewchange"));
  $(`#tab-${name}`).focus();
}

export function update({ setup, driver, guarded }) {
  $("#tab-guard").hidden = !guarded;
  for (const id of ["#tab-attestation", "#tab-reconcile"]) $(id).hidden = Boolean(guarded);
  $("#tab-lab").hidden = !setup.lab;
  $("#tab-calibrate").hidden = Boolean(guarded) || driver?.manual_control === false;
  const selected = current();
  for (const tab of all) {
    tab.setAttribute("aria-selected", String(tab === selected));
    tab.tabIndex = tab === selected ? 0 : -1;
    $(`#${nameOf(tab)}`).hidden = tab !== selected;
  }
}

for (const tab of all) {
  tab.addEventListener("click", () => open(nameOf(tab)));
  tab.addEventListener("keydown", (event) => {
    const tabs = available();
    const here = tabs.indexOf(tab);
    const next = { ArrowLeft: here - 1, ArrowRight: (here + 1) % tabs.length, Home: 0, End: -1 }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    open(nameOf(tabs.at(next)));
  });
}
