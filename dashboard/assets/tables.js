// The tables and lists that every cluster has.

const quiet = (text) => el("span", { class: "quiet" }, text);
const detail = (...text) => el("span", { class: "quiet detail" }, text);
const toned = (tone, text) => (tone ? el("span", { class: "toned " + tone }, text) : text);
const bar = (share) => el("span", { class: "bar", style: `--share: ${Math.round(100 * clamp(share ?? 0, 0, 1))}%;` });

// tableOf has one row for each item, which idOf tells from the others. A title that
// starts with "#" heads figures. When a row has too few cells, its last takes the rest.
function tableOf(titles, items, idOf, cellsOf, emptyText) {
  const columns = titles.map((title) => ({ label: title.replace("#", ""), kind: title[0] === "#" && "number" }));
  const row = (id, cells) => el("tr", { "data-id": JSON.stringify(id) }, cells.map((cell, i) => {
    const rest = i === cells.length - 1 ? columns.length - i : 1;
    return el("td", rest > 1 ? { colspan: rest } : { class: columns[i].kind, "data-label": columns[i].label }, cell);
  }));
  return [
    el("table", {},
      el("thead", { hidden: items.length === 0 }, el("tr", {}, columns.map((c) => el("th", { scope: "col", class: c.kind }, c.label)))),
      el("tbody", {}, items.map((item) => row(idOf(item), cellsOf(item))))),
    items.length === 0 && el("p", { class: "quiet empty" }, emptyText),
  ];
}

const table = (id, ...rest) => show($(id), tableOf(...rest));

function memory(caches) {
  const used = sum(caches, (c) => c.bytes);
  const budget = sum(caches, (c) => c.max_bytes);
  return [bytes(used), el("span", { class: "quiet budget" }, " of " + bytes(budget)), bar(ratio(used, budget))];
}

function stateOf({ name, stats, event }) {
  if (event) return { left: ["", "Left"], crashed: ["bad", "Crashed"], silent: ["bad", "Silent"] }[event.kind];
  if (!stats) return model.report.state === "waking" ? ["", "Unknown"] : ["bad", "No answer"];
  if (stats.state === "waking") return ["warn", "Waking"];
  if (stats.leaving) return ["warn", "Leaving"];
  if (!stats.has_quorum) return ["bad", "No quorum"];
  if (!stats.ready) return ["bad", "Not ready"];
  return stats.drained?.includes(name) ? ["warn", "Drained"] : ["good", "Ready"];
}

function diskOf(disk) {
  if (!disk) return "–";
  if (disk.failing) return toned("bad", "Failing");
  return [bytes(disk.log_bytes + disk.snapshot_bytes), disk.damaged && toned("warn", " damaged at start")];
}

function drawMembers() {
  const titles = ["Member", "Zone", "State", "#Owned", "#Replicas", "#Calls", "#Hit ratio", "#Memory", "#Lag", "#Shard busy", "#Disk", "#Up"];
  table("members", titles, [...model.members, ...model.departed], identity, (m) => {
    const { stats } = m;
    const [tone, state] = stateOf(m);
    const cells = [
      [
        el("button", { type: "button", class: "plain name", "data-member": m.name, "aria-pressed": String(map.member === m.name) },
          el("i", { class: "swatch", style: `--colour: ${colourOf(m.name)};` }), m.name),
        " ", quiet(m.addr), stats?.coordinator && el("span", { class: "tag" }, "coordinator"),
      ],
      m.zone || "–",
      el("span", { class: "state " + tone }, state),
    ];
    if (!stats) return [...cells, quiet(m.event ? "at " + timeOfDay(m.event.time) : whySilent(m.error))];
    const executors = stats.executors ?? [];
    const queued = most(executors, (e) => e.queue);
    return [
      ...cells, whole(stats.slots.owned), whole(stats.slots.replicated), perSecond(m.rates && flow(m.rates).calls), percent(ratio(m.lately.hits, m.lately.reads)),
      memory(stats.caches ?? []),
      toned(stats.replication.lag_ns > 1e9 && "warn", duration(stats.replication.lag_ns)),
      [percent(most(executors, (e) => e.busy)), queued > 0 && quiet(` ${whole(queued)} queued`)],
      diskOf(stats.disk), age(stats.uptime_ns / 1e9),
    ];
  });
}

// entries counts each key once. A limit is on what a member holds, copies included.
function entries(parts) {
  const distinct = amount(sum(parts, (c) => c.entries - c.near_entries - c.replica_entries));
  const limited = parts.filter((c) => c.max_entries > 0);
  if (limited.length === 0) return distinct;
  return [distinct, detail(`${amount(sum(limited, (c) => c.entries))} of ${amount(sum(limited, (c) => c.max_entries))} held`)];
}

// fullest names the member that is much nearer to its budget than the sum suggests.
function fullest(name, parts) {
  const shares = answering().flatMap((m) => (m.stats.caches ?? []).filter((c) => c.name === name).map((c) => ({ member: m.name, share: c.bytes / c.max_bytes })));
  const top = shares.reduce((a, b) => (b.share > a.share ? b : a));
  return top.share > 0.8 && top.share > sum(parts, (c) => c.bytes) / sum(parts, (c) => c.max_bytes) + 0.15 && detail(`${percent(top.share)} on ${top.member}`);
}

function drawCaches() {
  const titles = ["Cache", "#Memory", "#Entries", "#Hit ratio", "#Reads", "#Writes", "#Loads", "#Evictions"];
  const own = (parts) => parts[0].name.startsWith("shoal."); // those of locks and limiters come last
  const caches = group(allCaches(), (c) => c.name).sort((a, b) => own(a) - own(b) || byName(a[0].name, b[0].name));
  table("caches", titles, caches, (parts) => parts[0].name, (parts) => {
    const { name } = parts[0];
    const [rates, trouble] = [meanFlow(name), troubleOf(name)];
    return [
      [
        el("button", { type: "button", class: "plain name", "data-cache": name, "aria-pressed": String(model.cache === name) }, name),
        " ", quiet([...new Set(parts.map((c) => c.policy))].join(", ")),
        trouble.failing && el("span", { class: "tag toned bad" }, "loads fail"), trouble.full > 0 && el("span", { class: "tag toned bad" }, "refuses writes"),
      ],
      [...memory(parts), fullest(name, parts)], entries(parts), percent(hitRatios(name).at(-1)),
      perSecond(rates?.reads), perSecond(rates?.writes), perSecond(rates?.loads), perSecond(rates?.evictions),
    ];
  }, "No cache has been declared.");
}

const keyId = (k) => [k.cache, k.key, k.truncated, k.digest];

// keyCell lets a key be located, unless only its start is known.
function keyCell({ key, truncated, digest }) {
  if (truncated) return el("span", { class: "key", title: key }, [...key].slice(0, 48).join(""), quiet("…" + (digest ? " #" + digest.toString(16) : "")));
  return el("button", { type: "button", class: "plain key", "data-key": key, title: "Locate this key" }, key);
}

// listedKeys gathers one list of the chosen caches from every member, and groups it by key.
const listedKeys = (field) => group(allCaches().filter((c) => chosen(c.name)).flatMap((c) => (c[field] ?? []).map((k) => ({ ...k, cache: c.name }))), (k) => JSON.stringify(keyId(k)));

// drawKeys shows ten keys, among them the first of each cache, so that a busy one hides no other.
function drawKeys(id, title, all, figureOf, format, emptyText) {
  const byFigure = (a, b) => figureOf(b) - figureOf(a) || byName(a.key, b.key);
  all.sort(byFigure);
  const keys = [...new Set([...group(all, (k) => k.cache).map(([first]) => first), ...all])].slice(0, 10).sort(byFigure);
  table(id, ["Key", "Cache", title], keys, keyId, (k) => [keyCell(k), quiet(k.cache), [format(k), bar(figureOf(k) / figureOf(keys[0]))]], emptyText);
}

function drawSlow() {
  const ops = answering()
    .flatMap((m) => (m.stats.slow_ops ?? []).map((op) => ({ ...op, member: m.name, time: Date.parse(op.at) })))
    .filter((op) => chosen(op.name))
    .sort((a, b) => b.time - a.time)
    .slice(0, 50);
  table("slow", ["Operation", "#Took"], ops, (op) => [op.member, op.at, op.op, op.name, op.key], (op) => [
    [
      el("span", { class: "name" }, op.op), " ", op.op !== "batch" && keyCell(op), // a batch has no one key
      detail(`${op.name} on ${op.member} at ${timeOfDay(op.time)}`),
    ],
    duration(op.took_ns),
  ], "No call has taken 10 ms, and no load a second.");
}

// drawEvents gives a run of joins one line.
function drawEvents() {
  const lines = [];
  for (const e of model.events) {
    const last = lines.at(-1);
    if (e.kind === "joined" && last?.kind === "joined" && last.time - e.time < GAP_MS) last.member = listOf((last.names = [e.member, ...last.names]));
    else lines.push({ ...e, names: [e.member] });
  }
  const when = (time) => (model.time - time > 12 * 60 * MINUTE_MS ? new Date(time).toLocaleDateString("en-GB", { day: "numeric", month: "short" }) + " " : "") + timeOfDay(time);
  const items = lines.map((e) => {
    const { tone, text } = describe(e);
    return el("li", { class: tone }, el("time", { class: "quiet", datetime: e.at }, when(e.time)), el("span", {}, text));
  });
  show($("changes"), items.length > 0 ? items : el("li", {}, quiet("Nothing yet.")));
}

function drawTables() {
  drawMembers();
  drawCaches();
  const hot = Object.entries(model.report.hot_keys).filter(([cache]) => chosen(cache)).flatMap(([cache, keys]) => keys.map((k) => ({ ...k, cache })));
  drawKeys("hot", "#Hits", hot, (k) => k.rate, (k) => (k.at_most > 1.2 * k.rate ? `${amount(k.rate)}–${perSecond(k.at_most)}` : perSecond(k.rate)), "No hits lately.");
  const big = listedKeys("big_keys").map((parts) => ({ ...parts[0], bytes: most(parts, (k) => k.bytes) }));
  drawKeys("big", "#Size", big, (k) => k.bytes, (k) => bytes(k.bytes), "Nothing is stored.");
  drawSlow();
  drawEvents();
}
