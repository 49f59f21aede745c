// The header: which machine this is, what is connected, who is logged in, and whether protection is off.
import { $, enable, h, render, setText } from "./dom.js";
import * as lab from "./lab.js";

$("#protect").addEventListener("click", lab.cleanUp);

export function update(view) {
  const { setup, user } = view;
  const pace = setup.speed === "max" ? "full speed" : `${setup.speed}× real time`;
  setText($("#machine"), setup.speed ? `Simulator, ${pace}` : setup.speed === null ? "Real machine" : "");
  render($("#links"), links(view), (all) =>
    Object.entries(all).map(([name, state]) => h("li", { class: state }, state === "up" ? name : `${name} ${state}`)),
  );

  const isUnprotected = Boolean(view.attestor?.unprotected || view.driver?.unprotected);
  document.body.classList.toggle("is-unprotected", isUnprotected);
  $("#unprotected").hidden = !isUnprotected;
  $("#protect").hidden = !setup.lab;
  enable($("#protect"), view.mayCleanUp);

  $("#user").hidden = !user.name;
  setText($("#user-name"), `${user.name} (${user.role})`);

  const flags = [view.lostAt && "STALE", isUnprotected && "UNPROTECTED", view.failsafe && "LATCHED"];
  const title = [...flags, "High-bay warehouse"].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
}

function links({ live, lostAt, attestor, driver, factory, guarded }) {
  const state = (isKnown, isUp) => (!isKnown ? "unknown" : isUp ? "up" : "down");
  if (guarded) {
    const program = live.attestor && attestor.controller_connected ? "up" : "absent";
    return { Program: program, Guard: state(!lostAt, live.attestor), Machine: state(live.attestor, attestor?.driver_connected) };
  }
  return {
    Controller: state(live.attestor, attestor?.controller_connected),
    Attestor: state(!lostAt, live.attestor),
    Driver: state(!lostAt, live.driver),
    Machine: state(live.driver, driver?.connected),
    ...(factory && { Factory: state(!lostAt, !factory.problem) }),
  };
}
