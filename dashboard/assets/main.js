// Polling, the header and the controls.

const POLL_MS = 1000;

let paused = false;
let lookedAt = 0; // when the last report came
let lookups = 0; // tells the latest lookup's answer from an earlier one's

// ask queries the address that the page came from, whatever its path.
async function ask(query) {
  const response = await fetch(`${location.origin}${location.pathname}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(5000) });
  const notJSON = response.ok && !response.headers.get("Content-Type")?.includes("json");
  if (!response.ok || notJSON) throw Object.assign(new Error("no figures"), { status: response.status, notJSON });
  return response.json();
}

function showHealth({ tone, verdict, found }) {
  $("health").className = tone;
  show($("verdict"), verdict);
  show($("findings"), found.map((f) => el("li", {}, toned(f.tone, f.text))));
  document.title = `${verdict} · ${model.report?.cluster ?? "shoal"}`;
}

function draw() {
  if (!model.colours.has(map.member)) map.member = null;
  show($("cluster"), model.report.cluster);
  show($("served-by"), `seen from ${model.report.served_by}`);
  document.querySelector("main").classList.toggle("stopped", ["starting", "shut_down", "closed"].includes(model.report.state));
  if (!paused) showHealth(health());
  show($("scope-name"), model.cache == null ? "All caches" : `Only ${model.cache}`);
  $("every-cache").hidden = model.cache == null;
  for (const label of document.querySelectorAll(".scoped")) show(label, model.cache != null && ` of ${model.cache}`);
  drawPlots();
  drawMap();
  if (map.located) showLocated(model.squares[squareOf(map.located.slot)] ?? {}); // follows a failover
  drawTables();
  drawPanels();
}

// choose looks at one cache alone, or at all of them. The address keeps the choice.
function choose(name) {
  model.cache = name;
  history.replaceState(null, "", location.pathname + location.search + (name == null ? "" : "#" + new URLSearchParams({ cache: name })));
  if (model.report) draw();
}

const asOf = () => (model.report ? [{ text: `The figures below are from ${timeOfDay(model.time)}.` }] : []);

// poll has one round out at a time, and none while the page is hidden or paused. Whenever
// it has not been looking, it asks the nodes for their history too.
async function poll() {
  const began = performance.now();
  if (!paused && !(document.hidden && model.report)) {
    const behind = Date.now() - lookedAt > GAP_MS;
    const [now, past] = await Promise.allSettled([ask({ format: "json" }), behind && ask({ format: "history" })]);
    if (!paused) {
      document.querySelector("main").classList.toggle("stale", !now.value);
      if (now.value) lookedAt = past.reason ? 0 : Date.now();
      try {
        if (!now.value) showHealth({ tone: "bad", verdict: "Disconnected", found: [{ text: whyFailed(now.reason) }, ...asOf()] });
        else {
          absorb(now.value, past.value);
          draw();
        }
      } catch (error) {
        showHealth({ tone: "bad", verdict: "Unreadable", found: [{ text: "The node's answer is not what this page expects: reload it." }, ...asOf()] });
        reportError(error);
      }
    }
  }
  setTimeout(poll, Math.max(POLL_MS - (performance.now() - began), POLL_MS / 4));
}

async function locate(text) {
  const lookup = ++lookups;
  const [at, error] = await ask({ locate: text }).then((answer) => [answer], (failure) => [null, failure]);
  if (lookup !== lookups) return;
  map.located = at;
  if (at) showLocated(at);
  else show($("located"), toned("bad", whyFailed(error)));
  drawMap();
}

function showLocated(placement) {
  show($("located"), el("span", { class: "key" }, map.located.key), `Slot ${map.located.slot}: ${holders(placement)}.`);
}

function buildTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const systemTheme = () => (system.matches ? "dark" : "light");
  let picked = null; // null follows the system
  const stored = (use) => {
    try {
      return use(localStorage);
    } catch {
      return null; // storage is blocked, so the choice lasts only for this visit
    }
  };
  const apply = () => {
    const theme = picked ?? systemTheme();
    document.documentElement.dataset.theme = theme;
    show($("theme"), theme === "dark" ? "Light" : "Dark");
    drawMap();
  };
  $("theme").onclick = () => {
    const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
    picked = theme === systemTheme() ? null : theme;
    stored((s) => (picked ? s.setItem("shoal-theme", picked) : s.removeItem("shoal-theme")));
    apply();
  };
  picked = stored((s) => s.getItem("shoal-theme"));
  system.onchange = apply;
  apply();
}

function buildControls() {
  $("pause").onclick = () => {
    paused = !paused;
    show($("pause"), paused ? "Resume" : "Pause");
    if (paused) showHealth({ tone: "", verdict: "Paused", found: asOf() });
  };
  $("every-cache").onclick = () => {
    document.querySelector('#caches [aria-pressed="true"]')?.focus(); // as this button is about to go
    choose(null);
  };
  window.onhashchange = () => choose(new URLSearchParams(location.hash.slice(1)).get("cache"));
  window.onhashchange();
  $("locate").onsubmit = (event) => {
    event.preventDefault();
    locate($("key").value);
  };
  document.addEventListener("click", (event) => {
    const { key, member, cache } = event.target.closest("button")?.dataset ?? {};
    if (key != null) {
      $("key").value = key;
      $("locate").scrollIntoView({ block: "center" });
      locate(key);
    } else if (cache != null) {
      choose(model.cache === cache ? null : cache);
    } else if (member != null) {
      map.member = map.member === member ? null : member;
      drawMembers();
      drawMap();
    }
  });
  document.addEventListener("keydown", (event) => {
    if (event.key === "/" && event.target !== $("key")) {
      event.preventDefault();
      $("key").focus();
      $("key").select();
    } else if (event.key === "Escape" && model.report) {
      lookups++;
      map.member = map.located = null;
      show($("located"));
      choose(null);
    }
  });
}

buildPlots();
buildMap();
buildTheme();
buildControls();
poll();
