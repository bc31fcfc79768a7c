// Numbers as text, and text as elements. The scripts are joined into one module.
// Data only ever enters the page as text nodes, so no key can become markup.

const $ = (id) => document.getElementById(id);
const sum = (list, of) => list.reduce((total, item) => total + of(item), 0);
const most = (list, of) => list.reduce((top, item) => Math.max(top, of(item)), 0);
const clamp = (n, low, high) => Math.min(Math.max(n, low), high);
const ratio = (part, whole) => (whole > 0 ? part / whole : null);
const byName = new Intl.Collator("en", { numeric: true }).compare;

// group sorts items into lists by a key, in the order in which the keys first come.
function group(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return [...groups.values()];
}

// scaled writes n to three digits in the largest unit that fits.
function scaled(n, step, units) {
  if (n == null) return "–";
  let unit = 0;
  for (; n >= 999.5 && unit < units.length - 1; unit++) n /= step;
  return Number(n.toPrecision(n < 1 ? 2 : 3)) + units[unit];
}

const amount = (n) => scaled(n, 1000, ["", "k", "M", "G", "T"]);
const perSecond = (n) => (n == null ? "–" : amount(n) + "/s");
const bytes = (n) => scaled(n, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const whole = (n) => n.toLocaleString("en");
const plural = (n, one, many = one + "s") => `${whole(n)} ${n === 1 ? one : many}`;
const timeOfDay = (time) => new Date(time).toLocaleTimeString("en-GB");
// Rounded down, so that 100% means no miss at all.
const percent = (share) => (share == null ? "–" : Math.floor(share * 1000 + 1e-3) / 10 + "%");
const duration = (ns) => (ns === 0 ? "0 ms" : scaled(ns && ns / 1000, 1000, [" µs", " ms", " s"]));

function age(seconds) {
  if (seconds < 120) return Math.round(seconds) + " s";
  if (seconds < 7200) return Math.round(seconds / 60) + " min";
  if (seconds < 172800) return Math.round(seconds / 3600) + " h";
  return Math.round(seconds / 86400) + " d";
}

// el builds an element. An attribute or child that is null or false is left out.
function el(tag, attributes, ...children) {
  const element = document.createElement(tag);
  const present = (value) => value != null && value !== false;
  for (const [name, value] of Object.entries(attributes)) {
    if (present(value)) setAttribute(element, name, String(value));
  }
  element.append(...children.flat().filter(present));
  return element;
}

function setAttribute(element, name, value) {
  if (name === "style") element.style.cssText = value; // the page's policy forbids the attribute
  else element.setAttribute(name, value);
}

// show gives parent these children by changing only what differs, so that focus,
// selected text and scrolling outlast each update.
function show(parent, ...children) {
  patch(parent, el("div", {}, ...children));
}

// arrange puts parent's children in the order of the model's that have the same data-id, and
// returns what each should become. The one with the focus is never moved, as that would
// take the focus away, nor reused for another id. If it is not wanted it stays, greyed.
function arrange(parent, model) {
  const had = new Map(group(parent.children, (child) => child.dataset.id).map((same) => [same[0].dataset.id, same]));
  const wanted = [...model.children];
  const nodes = wanted.map((want) => had.get(want.dataset.id)?.shift() ?? want);
  const focused = [...parent.children].find((child) => child.contains(document.activeElement));
  if (focused && !nodes.includes(focused)) {
    const at = Math.min([...parent.children].indexOf(focused), nodes.length);
    focused.classList.add("dropped");
    nodes.splice(at, 0, focused);
    wanted.splice(at, 0, focused);
  }
  for (const child of [...parent.children]) {
    if (!nodes.includes(child)) child.remove();
  }
  let next = parent.firstChild;
  for (const node of nodes) {
    while (node === focused && next !== node) parent.append((next = next.nextSibling).previousSibling);
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
  return wanted;
}

function patch(parent, model) {
  const keyed = (e) => e.firstElementChild?.dataset.id != null;
  const wanted = keyed(parent) || keyed(model) ? arrange(parent, model) : [...model.childNodes];
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((want, i) => {
    const have = parent.childNodes[i];
    if (have === want) return;
    if (!have) parent.append(want);
    else if (have.nodeName !== want.nodeName) have.replaceWith(want);
    else if (have.nodeType === Node.TEXT_NODE) {
      if (have.data !== want.data) have.data = want.data;
    } else {
      for (const name of have.getAttributeNames()) {
        if (!want.hasAttribute(name)) have.removeAttribute(name);
      }
      for (const { name, value } of want.attributes) {
        if (have.getAttribute(name) !== value) setAttribute(have, name, value);
      }
      patch(have, want);
    }
  });
}
