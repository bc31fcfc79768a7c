// What the page knows: the last report, and what it has learnt by comparing reports.

const SLOTS = 16384;
const SQUARES = 1024;
const PER_SQUARE = SLOTS / SQUARES;
const HISTORY_MS = 5 * 60 * 1000; // how long samples and departed members are kept
const GAP_MS = 10 * 1000; // reports further apart than this give no rates
const PALETTE = ["#2a9db5", "#eda33b", "#7d72d8", "#62b36b", "#e2739b", "#3f6fc4", "#b08158", "#b9c24a", "#c9583f", "#8b9aa8"];

const model = {
  report: null,
  time: 0,
  members: [], // the report's, each with its rates
  departed: new Map(), // name → a member that has dropped out, and when
  colours: new Map(), // name → place in the palette, kept while the member is listed
  squares: [], // the run of slots that each square of the map lies in
  samples: [], // the cluster's figures over time, oldest first
  changes: [], // newest first
};

const squareOf = (slot) => Math.floor(slot / PER_SQUARE);
const answering = () => model.members.filter((m) => m.stats);
const localHits = (c) => c.hits.owned + c.hits.near + c.hits.replica;

function colourOf(name) {
  const place = model.colours.get(name);
  if (place == null) return "#8b9aa8";
  return PALETTE[place] ?? `hsl(${Math.round(place * 137.5) % 360} 50% ${45 + (place % 3) * 9}%)`;
}

function absorb(report) {
  if (report.time === model.report?.time) return;
  const time = Date.parse(report.time);
  const identity = (m) => m.addr + " " + m.name;
  const before = new Map(model.members.map((m) => [identity(m), m.stats]));
  const members = report.members
    .map((m) => ({ ...m, rates: ratesOf(m.stats, before.get(identity(m))) }))
    .sort((a, b) => byName(a.zone, b.zone) || byName(a.name, b.name));
  const squares = new Array(SQUARES).fill(null);
  for (const run of report.slots) {
    squares.fill(run, squareOf(run.first), squareOf(run.last) + 1);
  }
  if (model.report) {
    noteMembers(time, members);
    noteMoves(time, squares);
  }
  Object.assign(model, { report, time, members, squares });
  assignColours();
  model.samples = model.samples.filter((s) => s.time < time && s.time >= time - HISTORY_MS);
  model.samples.push({ time, ...totals(answering()) });
}

// ratesOf compares two answers of one member, on that member's own clock. So a
// member that joins, restarts or skips an answer makes no spike in the plots.
function ratesOf(now, then) {
  const seconds = now && then ? (now.uptime_ns - then.uptime_ns) / 1e9 : 0;
  if (seconds <= 0 || seconds * 1000 > GAP_MS) return null;
  const earlier = new Map((then.caches ?? []).map((c) => [c.name, c]));
  const caches = new Map();
  for (const cache of now.caches ?? []) {
    const old = earlier.get(cache.name) ?? cache;
    const rate = (of) => Math.max(of(cache) - of(old), 0) / seconds;
    caches.set(cache.name, {
      hits: rate((c) => localHits(c) + c.hits.remote),
      local: rate(localHits),
      misses: rate((c) => c.misses),
      writes: rate((c) => c.writes + c.deletes),
      loads: rate((c) => c.loads),
      loadErrors: rate((c) => c.load_errors),
      loadSeconds: rate((c) => c.load_time.sum_seconds),
      loadsTimed: rate((c) => c.load_time.count),
      saved: rate((c) => c.loads_saved),
      evictions: rate((c) => c.evictions),
      expiries: rate((c) => c.expiries),
      full: rate((c) => c.full),
    });
  }
  const calls = Object.entries(now.latency ?? {})
    .filter(([op]) => op !== "load" && then.latency?.[op])
    .map(([op, histogram]) => ({ now: histogram, then: then.latency[op] }));
  return { caches, calls };
}

// flow adds up members' rates, for one cache or for all. It is null until there are any.
function flow(members, cacheName) {
  const rated = members.filter((m) => m.rates);
  if (rated.length === 0) return null;
  const parts = rated.flatMap((m) => (cacheName == null ? [...m.rates.caches.values()] : m.rates.caches.get(cacheName) ?? []));
  const total = {};
  for (const name of ["hits", "local", "misses", "writes", "loads", "loadErrors", "loadSeconds", "loadsTimed", "saved", "evictions", "expiries", "full"]) {
    total[name] = sum(parts, (part) => part[name]);
  }
  total.reads = total.hits + total.misses;
  total.calls = total.reads + total.writes;
  total.hitRatio = ratio(total.hits, total.reads);
  return total;
}

function totals(members) {
  const caches = members.flatMap((m) => m.stats.caches ?? []);
  const calls = members.flatMap((m) => m.rates?.calls ?? []);
  return {
    flow: flow(members),
    p99: quantile(calls, 0.99),
    bytes: sum(caches, (c) => c.bytes),
    budget: sum(caches, (c) => c.max_bytes),
    lag: most(members, (m) => m.stats.replication.lag_ns),
    backlog: sum(members, (m) => m.stats.replication.backlog_bytes),
  };
}

// quantile is that of the calls made between two readings of some histograms.
function quantile(pairs, q) {
  const added = (of) => sum(pairs, (pair) => of(pair.now) - of(pair.then));
  const rank = q * added((h) => h.count);
  if (rank <= 0) return null;
  let below = { bound: 0, count: 0 };
  for (const [i, { up_to_ns: bound }] of (pairs[0].now.buckets ?? []).entries()) {
    const count = added((h) => h.buckets?.[i]?.count ?? 0);
    if (count >= rank) return below.bound + ((bound - below.bound) * (rank - below.count)) / (count - below.count);
    below = { bound, count };
  }
  return below.bound;
}

function note(change) {
  model.changes.unshift(change);
  model.changes.splice(50);
}

function noteMembers(time, members) {
  const before = new Map(model.members.map((m) => [m.name, m]));
  for (const { name, stats } of members) {
    const old = before.get(name);
    before.delete(name);
    model.departed.delete(name);
    if (!old) note({ time, text: `${name} joined` });
    else if (old.stats && !stats) note({ time, tone: "bad", text: `${name} stopped answering` });
    else if (!old.stats && stats) note({ time, text: `${name} answers` });
    else if (stats && stats.uptime_ns < old.stats.uptime_ns && old.addr === stats.addr) note({ time, tone: "warn", text: `${name} restarted` });
    else if (stats?.leaving && !old.stats.leaving) note({ time, text: `${name} is leaving` });
  }
  for (const { name, addr, zone } of before.values()) {
    model.departed.set(name, { name, addr, zone, departedAt: time });
    note({ time, tone: "warn", text: `${name} is gone` });
  }
  for (const [name, m] of model.departed) {
    if (time - m.departedAt > HISTORY_MS || model.departed.size > 8) model.departed.delete(name);
  }
}

// noteMoves keeps one running entry for a rebalance that spans several reports.
function noteMoves(time, squares) {
  let slots = PER_SQUARE * squares.filter((run, i) => run?.owner && run.owner !== model.squares[i]?.owner).length;
  if (slots === 0) return;
  if (model.changes[0]?.slots && time - model.changes[0].time < GAP_MS) slots += model.changes.shift().slots;
  note({ time, slots, text: `${plural(slots, "slot")} changed owner` });
}

function assignColours() {
  const names = new Set([...model.members.map((m) => m.name), ...model.departed.keys()]);
  for (const name of model.colours.keys()) {
    if (!names.has(name)) model.colours.delete(name);
  }
  const taken = new Set(model.colours.values());
  let place = 0;
  for (const name of names) {
    if (model.colours.has(name)) continue;
    while (taken.has(place)) place++;
    model.colours.set(name, place++);
  }
}

// findings lists what an operator should know, worst first.
function findings() {
  const found = [];
  const members = answering();
  const each = (tone, list, one, many) => {
    const names = list.length > 3 ? plural(list.length, "member") : list.map((m) => m.name).join(", ");
    if (list.length > 0) found.push({ tone, text: `${names} ${list.length === 1 ? one : many}.` });
  };
  const slots = (tone, n, text) => n > 0 && found.push({ tone, text: `${whole(n)} slots ${text}.` });
  const where = (test) => members.filter((m) => test(m.stats));

  each("bad", model.members.filter((m) => !m.stats), "does not answer", "do not answer");
  each("bad", where((s) => !s.has_quorum), "has no quorum", "have no quorum");
  each("bad", where((s) => s.has_quorum && !s.ready && !s.leaving), "is not ready", "are not ready");
  each("bad", where((s) => s.disk?.failing), "cannot save to disk", "cannot save to disk");
  slots("bad", PER_SQUARE * model.squares.filter((run) => !run?.owner).length, "have no owner");
  slots("warn", sum(members, (m) => m.stats.slots.short), "are short of copies");
  each("warn", where((s) => s.replication.lag_ns > 1e9), "has replicas over a second behind", "have replicas over a second behind");
  each("warn", members.filter((m) => flow([m])?.full), "refuses writes to a full cache", "refuse writes to a full cache");
  each("busy", where((s) => s.leaving), "is leaving", "are leaving");
  slots("busy", sum(members, (m) => m.stats.slots.moving), "are moving");
  return found;
}
