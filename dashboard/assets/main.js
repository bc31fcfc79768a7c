// Polling, the header and the controls.

const POLL_MS = 1000;

let paused = false;
let lookups = 0; // tells the latest lookup's answer from an earlier one's

// ask queries the address that the page came from, whatever its path.
async function ask(query) {
  const response = await fetch(`${location.origin}${location.pathname}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  if (!response.headers.get("Content-Type")?.includes("json")) throw new Error("the answer is not JSON; reload to sign in again");
  return response.json();
}

function showHealth(tone, verdict, sentences) {
  $("health").className = tone;
  show($("verdict"), verdict);
  show($("findings"), sentences.map((text) => el("li", {}, text)));
  document.title = `${verdict} · ${model.report?.cluster ?? "shoal"}`;
}

function drawHealth() {
  const found = findings();
  if (found.length > 0) {
    const [tone, verdict] = { bad: ["bad", "Degraded"], warn: ["warn", "At risk"], busy: ["warn", "Rebalancing"] }[found[0].tone];
    return showHealth(tone, verdict, found.map((f) => f.text));
  }
  const zones = new Set(model.members.map((m) => m.zone).filter(Boolean)).size;
  showHealth("good", "Healthy", [
    `${plural(model.members.length, "member")}${zones > 0 ? " in " + plural(zones, "zone") : ""}.`,
    model.members.length > 1 ? "Every slot has its owner and its copies." : "It owns every slot.",
  ]);
}

function draw() {
  if (!model.colours.has(map.member)) map.member = null;
  show($("cluster"), model.report.cluster);
  show($("served-by"), `seen from ${model.report.served_by}`);
  drawHealth();
  drawPlots();
  drawMap();
  if (map.located) showLocated(model.squares[squareOf(map.located.slot)] ?? {}); // follows a failover
  drawTables();
}

const asOf = () => (model.report ? [`The figures below are from ${timeOfDay(model.time)}.`] : []);

// poll has one request out at a time, and none while the page is hidden or paused.
async function poll() {
  const began = performance.now();
  if (!paused && !(document.hidden && model.report)) {
    try {
      const report = await ask({ format: "json" });
      if (!paused) {
        absorb(report);
        draw();
        document.querySelector("main").classList.remove("stale");
      }
    } catch (error) {
      if (!paused) showHealth("bad", "Disconnected", [`The node that serves this page does not answer (${error.message}).`, ...asOf()]);
      document.querySelector("main").classList.add("stale");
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
  else show($("located"), toned("bad", `The lookup failed (${error.message}).`));
  drawMap();
}

function showLocated(placement) {
  show($("located"), el("span", { class: "key" }, map.located.key), `Slot ${map.located.slot}: ${holders(placement)}.`);
}

function buildTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const systemTheme = () => (system.matches ? "dark" : "light");
  let chosen = null; // null follows the system
  const stored = (use) => {
    try {
      return use(localStorage);
    } catch {
      return null; // storage is blocked, so the choice lasts only for this visit
    }
  };
  const apply = () => {
    const theme = chosen ?? systemTheme();
    document.documentElement.dataset.theme = theme;
    show($("theme"), theme === "dark" ? "Light" : "Dark");
    drawMap();
  };
  $("theme").onclick = () => {
    const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
    chosen = theme === systemTheme() ? null : theme;
    stored((s) => (chosen ? s.setItem("shoal-theme", chosen) : s.removeItem("shoal-theme")));
    apply();
  };
  chosen = stored((s) => s.getItem("shoal-theme"));
  system.onchange = apply;
  apply();
}

function buildControls() {
  $("pause").onclick = () => {
    paused = !paused;
    show($("pause"), paused ? "Resume" : "Pause");
    if (paused) showHealth("", "Paused", asOf());
  };
  $("locate").onsubmit = (event) => {
    event.preventDefault();
    locate($("key").value);
  };
  document.addEventListener("click", (event) => {
    const { key, member } = event.target.closest("button")?.dataset ?? {};
    if (key != null) {
      $("key").value = key;
      $("locate").scrollIntoView({ block: "center" });
      locate(key);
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
      drawMembers();
      drawMap();
    }
  });
}

buildPlots();
buildMap();
buildTheme();
buildControls();
poll();
