// The tables and lists.

const quiet = (text) => el("span", { class: "quiet" }, text);
const toned = (tone, text) => (tone ? el("span", { class: "toned " + tone }, text) : text);
const bar = (share) => el("span", { class: "bar", style: `--share: ${Math.round(100 * clamp(share ?? 0, 0, 1))}%;` });

// table draws one row for each item. A title that starts with "#" heads figures.
// When a row has too few cells, its last one takes the rest of the width.
function table(id, titles, items, cellsOf, emptyText) {
  if (items.length === 0) return show($(id), el("p", { class: "quiet empty" }, emptyText));
  const columns = titles.map((title) => ({ label: title.replace("#", ""), kind: title[0] === "#" && "number" }));
  const row = (cells) => el("tr", {}, cells.map((cell, i) => {
    const rest = i === cells.length - 1 ? columns.length - i : 1;
    return el("td", rest > 1 ? { colspan: rest } : { class: columns[i].kind, "data-label": columns[i].label }, cell);
  }));
  show($(id), el("table", {},
    el("thead", {}, el("tr", {}, columns.map((c) => el("th", { scope: "col", class: c.kind }, c.label)))),
    el("tbody", {}, items.map((item) => row(cellsOf(item))))));
}

function memory(caches) {
  const used = sum(caches, (c) => c.bytes);
  const budget = sum(caches, (c) => c.max_bytes);
  return [bytes(used), el("span", { class: "quiet budget" }, " of " + bytes(budget)), bar(ratio(used, budget))];
}

function stateOf({ stats, departedAt }) {
  if (departedAt) return ["", "Gone"];
  if (!stats) return ["bad", "No answer"];
  if (stats.leaving) return ["warn", "Leaving"];
  if (!stats.has_quorum) return ["bad", "No quorum"];
  return stats.ready ? ["good", "Ready"] : ["bad", "Not ready"];
}

function diskOf(disk) {
  if (!disk) return "–";
  if (disk.failing) return el("span", { class: "toned bad", title: disk.last_error }, "Failing");
  return [bytes(disk.log_bytes + disk.snapshot_bytes), disk.damaged && toned("warn", " damaged at start")];
}

function drawMembers() {
  const titles = ["Member", "Zone", "State", "#Owned", "#Replicas", "#Calls", "#Hit ratio", "#Memory", "#Lag", "#Shard busy", "#Disk", "#Up"];
  table("members", titles, [...model.members, ...model.departed.values()], (m) => {
    const { stats } = m;
    const [tone, state] = stateOf(m);
    const cells = [
      [
        el("button", { type: "button", class: "plain name", "data-member": m.name, "aria-pressed": String(map.member === m.name) },
          el("i", { class: "swatch", style: `--colour: ${colourOf(m.name)};` }), m.name),
        " ", quiet(m.addr), stats?.coordinator && el("span", { class: "tag" }, "coordinator"),
      ],
      m.zone || "–",
      el("span", { class: "state " + tone, title: stats?.not_ready }, state),
    ];
    if (!stats) return [...cells, quiet(m.departedAt ? "since " + timeOfDay(m.departedAt) : m.error)];
    const rates = flow([m]);
    const executors = stats.executors ?? [];
    const queued = most(executors, (e) => e.queue);
    return [
      ...cells, whole(stats.slots.owned), whole(stats.slots.replicated), perSecond(rates?.calls), percent(rates?.hitRatio),
      memory(stats.caches ?? []),
      toned(stats.replication.lag_ns > 1e9 && "warn", duration(stats.replication.lag_ns)),
      [percent(most(executors, (e) => e.busy)), queued > 0 && quiet(` ${whole(queued)} queued`)],
      diskOf(stats.disk), age(stats.uptime_ns / 1e9),
    ];
  });
}

// group sorts items into lists by a key.
function group(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return [...groups.values()];
}

const allCaches = () => answering().flatMap((m) => m.stats.caches ?? []);

function drawCaches() {
  const titles = ["Cache", "#Reads", "#Hit ratio", "#Writes", "#Loads", "#Load time", "#Loads saved", "#Evictions", "#Expiries", "#Entries", "#Memory"];
  const caches = group(allCaches(), (c) => c.name).sort((a, b) => byName(a[0].name, b[0].name));
  table("caches", titles, caches, (parts) => {
    const rates = flow(answering(), parts[0].name);
    return [
      [el("span", { class: "name" }, parts[0].name), " ", quiet([...new Set(parts.map((c) => c.policy))].join(", "))],
      perSecond(rates?.reads), percent(rates?.hitRatio),
      [perSecond(rates?.writes), rates?.full > 0 && toned("bad", ` ${amount(rates.full)} refused`)],
      [perSecond(rates?.loads), rates?.loadErrors > 0 && toned("bad", ` ${amount(rates.loadErrors)} failed`)],
      duration(rates && ratio(rates.loadSeconds * 1e9, rates.loadsTimed)),
      perSecond(rates?.saved), perSecond(rates?.evictions), perSecond(rates?.expiries),
      amount(sum(parts, (c) => c.entries - c.near_entries - c.replica_entries)), memory(parts),
    ];
  }, "No cache has been declared.");
}

// keyCell lets a key be located, unless only its start is known.
function keyCell({ key, truncated }) {
  if (truncated) return el("span", { class: "key", title: key }, [...key].slice(0, 64).join(""), quiet("…"));
  return el("button", { type: "button", class: "plain key", "data-key": key, title: "Locate this key" }, key);
}

// drawKeys merges the members' lists of keys into the cluster's top ten.
function drawKeys(id, field, title, figureOf, format, emptyText) {
  const listed = allCaches().flatMap((c) => (c[field] ?? []).map((k) => ({ ...k, cache: c.name })));
  const keys = group(listed, (k) => JSON.stringify([k.cache, k.key, k.truncated]))
    .map((parts) => ({ ...parts[0], figure: figureOf(parts) }))
    .sort((a, b) => b.figure - a.figure || byName(a.key, b.key))
    .slice(0, 10);
  table(id, ["Key", "Cache", title], keys, (k) => [keyCell(k), quiet(k.cache), [format(k.figure), bar(k.figure / keys[0].figure)]], emptyText);
}

function drawSlow() {
  const ops = answering()
    .flatMap((m) => (m.stats.slow_ops ?? []).map((op) => ({ ...op, member: m.name, time: Date.parse(op.at) })))
    .sort((a, b) => b.time - a.time)
    .slice(0, 50);
  table("slow", ["Operation", "#Took"], ops, (op) => [
    [
      el("span", { class: "name" }, op.op), " ", op.op !== "batch" && keyCell(op), // a batch has no one key
      el("span", { class: "quiet detail" }, `${op.name} on ${op.member} at ${timeOfDay(op.time)}`),
    ],
    duration(op.took_ns),
  ], "No call has taken 10 ms, and no load a second.");
}

function drawChanges() {
  const items = model.changes.map((c) => el("li", { class: c.tone }, el("time", { class: "quiet" }, timeOfDay(c.time)), el("span", {}, c.text)));
  show($("changes"), items.length > 0 ? items : el("li", {}, quiet("None since this page was opened.")));
}

function drawTables() {
  drawMembers();
  drawCaches();
  drawKeys("hot", "hot_keys", "#Hits", (parts) => sum(parts, (k) => k.rate), perSecond, "No hits lately.");
  drawKeys("big", "big_keys", "#Size", (parts) => most(parts, (k) => k.bytes), bytes, "Nothing is stored.");
  drawSlow();
  drawChanges();
}
