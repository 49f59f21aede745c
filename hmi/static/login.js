// Shows either the login or the console.
import { attempt, call } from "./api.js";
import { $, onSubmit } from "./dom.js";
import { sentence } from "./parts.js";

export function start(link) {
  onSubmit($("#login form"), async ({ name, password }) => {
    try {
      await call("POST", "/page/login", { name: name.value, password: password.value });
      $("#login-error").textContent = "";
      link.dial();
    } catch (error) {
      $("#login-error").textContent = sentence(error.status ? error.message : "the HMI does not answer");
      password.focus();
    }
    password.value = "";
  });
  $("#log-out").addEventListener("click", async () => {
    // A reload, so that nothing of the session stays in the page.
    if ((await attempt("POST", "/page/logout")) === null) location.reload();
  });
}

export function show(wasLoggedIn) {
  if (wasLoggedIn) $("#login-error").textContent = "Your login has ended. It has run out, or the users have been changed.";
  $("#console").hidden = true;
  $("#login").hidden = false;
  $("#login input").focus();
}

export function hide() {
  $("#console").hidden = false;
  $("#login").hidden = true;
}
