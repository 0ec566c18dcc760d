// The shell: the address after "#" picks a view, and one loop polls it.
// A view is {node, title, refresh}, where `refresh` reads the server and redraws what has changed.

import { apiKey, Offline, requestJson } from "./api.js";
import { blank, notify, onSubmit, options, setText } from "./dom.js";
import { go, linkTo, readRoute } from "./routes.js";
import { keyView } from "./views/key.js";
import { overview } from "./views/overview.js";
import { sketchView } from "./views/sketch.js";

const POLL_MS = 1000;
const THEME = "sketchd.theme";
const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");

let view = null;
let paused = false;
let timer = null;

function show(next) {
  const first = view === null;
  view = next;
  document.title = `${view.title} · sketchd`;
  main.replaceChildren(view.node);
  byId("forget-key").hidden = !apiKey.get();
  const target = main.querySelector("[autofocus]") ?? (first ? null : main);
  target?.focus({ preventScroll: true });
  poll();
}

function setState(state, trouble) {
  document.body.dataset.state = state;
  setText(byId("connection"), state);
  notify(byId("trouble"), trouble);
}

async function poll() {
  clearTimeout(timer);
  const polled = view;
  if (!polled.refresh) return setState(polled.state);
  const failure = await polled.refresh().then(() => null, (error) => error);
  if (polled !== view) return;
  if (failure?.status === 401) return askForKey();
  if (failure instanceof Offline) setState("offline", `${failure.message} Any figures are the last known. Retrying…`);
  else if (failure) setState("error", failure.message);
  else setState(paused ? "paused" : "live");
  clearTimeout(timer);
  if (!paused && !document.hidden) timer = setTimeout(poll, POLL_MS);
}

function askForKey() {
  const refused = Boolean(apiKey.get());
  apiKey.forget();
  show(keyView(refused, navigate));
}

async function loadTenants() {
  const { tenants } = await requestJson("v1/tenants");
  byId("tenants").replaceChildren(...options(tenants.map((name) => [name, name])));
  return tenants;
}

/** With no tenant in the address, goes to the first that the caller may see. */
function entrance() {
  const self = {
    title: "Connecting",
    node: blank("Connecting…"),
    async refresh() {
      const [tenant = "default"] = await loadTenants();
      if (view === self) location.replace(linkTo(tenant));
    },
  };
  return self;
}

function navigate() {
  const { tenant, name } = readRoute();
  byId("tenant").value = tenant ?? "";
  if (!tenant) show(entrance());
  else show(name ? sketchView(tenant, name) : overview(tenant));
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  setText(byId("theme"), theme === "dark" ? "Light" : "Dark");
  byId("theme").setAttribute("aria-label", `Switch to the ${theme === "dark" ? "light" : "dark"} theme`);
}

const systemDark = matchMedia("(prefers-color-scheme: dark)");
const followTheme = () => setTheme(localStorage.getItem(THEME) ?? (systemDark.matches ? "dark" : "light"));
systemDark.addEventListener("change", followTheme);
byId("theme").addEventListener("click", () => {
  localStorage.setItem(THEME, document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  followTheme();
});
byId("pause").addEventListener("click", () => {
  paused = !paused;
  setText(byId("pause"), paused ? "Resume" : "Pause");
  poll();
});
byId("forget-key").addEventListener("click", () => {
  apiKey.forget();
  byId("tenants").replaceChildren();
  history.replaceState(null, "", "#/");
  navigate();
});

const chooseTenant = () => go(byId("tenant").value.trim());
onSubmit(byId("tenant-form"), chooseTenant);
byId("tenant").addEventListener("change", chooseTenant);
byId("tenant").addEventListener("focus", () => {
  // Emptied, because a browser offers only the names that match what is typed.
  Object.assign(byId("tenant"), { placeholder: byId("tenant").value, value: "" });
  loadTenants().catch(() => byId("tenants").replaceChildren());
});
byId("tenant").addEventListener("blur", () => (byId("tenant").value = readRoute().tenant ?? ""));

// A file dropped beside its target would otherwise replace the page.
for (const type of ["dragover", "drop"]) {
  addEventListener(type, (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
}
addEventListener("hashchange", navigate);
document.addEventListener("visibilitychange", () => document.hidden || paused || poll());
followTheme();
navigate();
