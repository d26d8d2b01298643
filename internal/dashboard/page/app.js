// Chooses the page by the address, and keeps it up to date while it can be seen.

const pages = { overview: overviewPage, files: filesPage, devices: devicesPage, placement: placementPage };
let shown = {}, overview, timer, rounds = 0;

function route() {
  const [name, query] = location.hash.slice(1).split("?");
  return { name: Object.hasOwn(pages, name) ? name : "overview", query: new URLSearchParams(query) };
}

async function refresh() {
  const round = ++rounds, began = Date.now(), page = shown, banner = document.getElementById("offline");
  clearTimeout(timer);
  try {
    // Asking for the status waits for a remote that hangs, which these two need not.
    if (!overview || ["overview", "devices"].includes(page.name)) overview = await api("overview");
    document.getElementById("volume").textContent = overview.status.dir;
    document.title = overview.status.dir + " · Harmonium";
    await page.update(overview);
    banner.hidden = true;
  } catch (error) {
    banner.textContent = error.message;
    banner.hidden = false;
    if (error instanceof TypeError) reportError(error);
  }
  // A large volume is asked less often.
  if (round === rounds && !document.hidden) timer = setTimeout(refresh, Math.max(page.every ?? 2000, 4 * Math.min(15000, Date.now() - began)));
}

function navigate() {
  const name = route().name;
  if (name !== shown.name) {
    shown = { name, ...pages[name]() };
    document.querySelector("main").replaceChildren(...shown.nodes.flat());
    for (const link of document.querySelectorAll("header nav a")) {
      if (link.hash === "#" + name) link.setAttribute("aria-current", "page");
      else link.removeAttribute("aria-current");
    }
  }
  refresh();
}

document.documentElement.dataset.theme = localStorage.theme ?? "";
document.getElementById("theme").addEventListener("click", () => {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const chosen = (localStorage.theme || system) === "dark" ? "light" : "dark";
  document.documentElement.dataset.theme = localStorage.theme = chosen === system ? "" : chosen;
});
addEventListener("hashchange", navigate);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
navigate();
