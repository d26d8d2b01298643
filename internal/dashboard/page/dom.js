// What every page is made of. Strings only ever become text nodes.

const token = new URLSearchParams(location.search).get("token");

async function api(path, body) {
  const request = { headers: { Authorization: "Bearer " + token } };
  if (body) Object.assign(request, { method: "POST", body: JSON.stringify(body) });
  const response = await fetch("/api/" + path, request).catch(() => {
    throw Object.assign(new Error("The volume does not answer. If it has been unmounted, mount it and run harmonium ui."), { offline: true });
  });
  if (response.ok) return response.json();
  if (response.status === 422) throw new Error((await response.json()).error);
  throw Object.assign(new Error(await response.text()), { offline: true });
}

const present = children => children.flat(Infinity).filter(child => child !== null && child !== undefined && child !== false && child !== "");

function dress(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes ?? {})) {
    if (key === "style") Object.assign(node.style, value);
    else if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else if (value !== undefined && value !== false) node.setAttribute(key, value);
  }
  node.append(...present(children));
  return node;
}

/** Makes an element from a name like "p.dim.text". */
function el(name, attributes, ...children) {
  const [tag, ...classes] = name.split(".");
  return dress(document.createElement(tag), { class: classes.join(" ") || undefined, ...attributes }, children);
}

const svg = (tag, attributes, ...children) => dress(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces a node's children if they differ, and keeps the focus and the scrolling of those with the same data-key. */
function fill(node, ...children) {
  const fresh = dress(node.cloneNode(false), null, children);
  if (fresh.isEqualNode(node)) return;
  const find = key => node.querySelector(`[data-key="${CSS.escape(key)}"]`);
  const focused = node.contains(document.activeElement) && document.activeElement.dataset.key;
  const scrolled = [...node.querySelectorAll(".events, .scroll, .picture")].map(part => [part.dataset.key, part.scrollLeft, part.scrollTop]);
  node.replaceChildren(...fresh.childNodes);
  for (const [key, left, top] of scrolled) find(key)?.scrollTo(left, top);
  if (focused) find(focused)?.focus({ preventScroll: true });
}

function bytes(n) {
  if (n < 1024) return Math.round(n) + " B";
  let unit = 0;
  for (n /= 1024; Math.round(n * 10) >= 10240; n /= 1024) unit++;
  return n.toFixed(1) + " " + "KMGTPE"[unit] + "iB";
}

const number = n => n.toLocaleString("en");
const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
const sum = (list, part) => list.reduce((total, one) => total + part(one), 0);
const percent = share => (Math.floor(share * 1e4 + 1e-6) / 100) + "%";

function ago(moment) {
  const seconds = (new Date(moment) - Date.now()) / 1000;
  const [unit, length] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, length]) => Math.abs(seconds) >= length) ?? [];
  return unit ? new Intl.RelativeTimeFormat("en").format(Math.round(seconds / length), unit) : "just now";
}

const text = value => el("span.text", null, value);
const dim = (...children) => el("p.dim.text", null, children);
const badge = (label, tone = "") => el("span.badge." + tone, null, label);
const notice = (message, tone = "warn") => el("p.notice.text." + tone, null, message);
const swatch = name => el("span.swatch", { style: { background: `var(--${name})` } });
const card = (width, title, ...children) => el("section.card." + width, { "aria-label": title }, el("h2", null, title), children);
const facts = (...pairs) => el("dl", null, pairs.filter(Boolean).map(([term, value]) => [el("dt", null, term), el("dd", null, value)]));

/** parts are [colour, amount]. */
const bar = (parts, whole) => el("div.bar", { "aria-hidden": true },
  parts.filter(([, amount]) => amount > 0).map(([name, amount]) => el("div", { style: { width: 100 * amount / whole + "%", background: `var(--${name})` } })));

/** A heading that starts with # is of numbers, and one that starts with _ is only for screen readers. */
function table(key, headings, rows) {
  const label = heading => heading.replace(/^[#_]+/, ""), kind = heading => heading[0] === "#" ? ".number" : "";
  const unseen = heading => /^#?_/.test(heading);
  return el("div.scroll", { "data-key": key }, el("table", { "aria-label": key },
    el("thead", null, el("tr", null, headings.map(h => el("th" + kind(h), { scope: "col", "aria-label": label(h) }, !unseen(h) && label(h))))),
    el("tbody", null, rows.map(row => el("tr", null, row.map((cell, i) => el("td" + kind(headings[i]), { "data-label": !unseen(headings[i]) && label(headings[i]) }, cell)))))));
}

/** options are [value, label]. */
function choice(label, options, chosen, choose) {
  const group = el("div.choice", { role: "group", "aria-label": label }, options.map(([value, name]) => el("button", {
    type: "button", "aria-pressed": String(value === chosen),
    onclick(event) {
      for (const button of group.children) button.setAttribute("aria-pressed", button === event.currentTarget);
      choose(value);
    },
  }, name)));
  return group;
}

let toastTimer;

function toast(message, tone) {
  const place = document.querySelector("dialog[open] [role=status]") ?? document.getElementById("toast");
  clearTimeout(toastTimer);
  place.replaceChildren(notice(message, tone));
  toastTimer = setTimeout(() => place.replaceChildren(), tone === "bad" ? 15000 : 5000);
}

/** Runs what a control asks for, once at a time, and tells the outcome that work returns. */
async function perform(control, work) {
  if (control.hasAttribute("aria-busy")) return;
  control.setAttribute("aria-busy", true);
  try {
    const outcome = await work();
    if (outcome) toast(outcome, "good");
  } catch (error) {
    toast(error.message, "bad");
  }
  control.removeAttribute("aria-busy");
  refresh();
}
