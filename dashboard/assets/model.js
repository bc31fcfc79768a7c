// What the page knows: the last report, and the cluster's figures over time.

const SLOTS = 16384;
const SQUARES = 1024;
const PER_SQUARE = SLOTS / SQUARES;
const MINUTE_MS = 60 * 1000;
const HISTORY_MS = 15 * MINUTE_MS; // how far back the plots go, and for how long an event is recent
const GAP_MS = 10 * 1000; // reports further apart than this give no rates
const PALETTE = ["#2a9db5", "#eda33b", "#7d72d8", "#62b36b", "#e2739b", "#3f6fc4", "#b08158", "#b9c24a", "#c9583f", "#8b9aa8"];

const localHits = (c) => c.hits.owned + c.hits.near + c.hits.replica;
// A cache's counters, in the order of the rates in the nodes' history.
const COUNTERS = {
  hits: (c) => localHits(c) + c.hits.remote,
  local: localHits,
  misses: (c) => c.misses,
  writes: (c) => c.writes + c.deletes,
  loads: (c) => c.loads,
  loadErrors: (c) => c.load_errors,
  loadSeconds: (c) => c.load_time.sum_seconds,
  saved: (c) => c.loads_saved,
  evictions: (c) => c.evictions,
  expiries: (c) => c.expiries,
  full: (c) => c.full,
  rejected: (c) => c.rejected,
};

const model = {
  report: null,
  time: 0,
  members: [], // the report's, each with its rates
  departed: [], // those that have gone lately and are not back, each with its event
  events: [], // newest first
  colours: new Map(), // name → place in the palette, kept while the member is listed
  squares: [], // the run of slots that each square of the map lies in
  samples: [], // oldest first: the nodes' history, and then one for each report
  cache: null, // the name of the one that is looked at alone
};

const squareOf = (slot) => Math.floor(slot / PER_SQUARE);
const answering = () => model.members.filter((m) => m.stats);
const allCaches = () => answering().flatMap((m) => m.stats.caches ?? []);
const chosen = (cacheName) => model.cache == null || model.cache === cacheName;
const identity = (m) => m.addr + " " + m.name;
const recent = (e) => model.time - e.time < HISTORY_MS;
const isDeparture = (e) => ["left", "crashed", "silent"].includes(e.kind);
const addUp = (lists) => lists.reduce((total, list) => (list ?? []).reduce((t, n, i) => ((t[i] = (t[i] ?? 0) + n), t), total), []);

function colourOf(name) {
  const place = model.colours.get(name);
  if (place == null) return "#8b9aa8";
  return PALETTE[place] ?? `hsl(${Math.round(place * 137.5) % 360} 50% ${45 + (place % 3) * 9}%)`;
}

// absorb takes a report, and the nodes' history if that was asked for.
function absorb(report, past) {
  const time = Date.parse(report.time);
  if (past?.samples) model.samples = past.samples.map((s) => ({ ...s, time: Math.min(Date.parse(past.time), time) - s.age_ns / 1e6 }));
  if (report.time === model.report?.time) return;
  const before = new Map(model.members.map((m) => [identity(m), m]));
  const members = report.members
    .map((m) => ({ ...m, ...progress(m.stats, before.get(identity(m))) }))
    .sort((a, b) => byName(a.zone, b.zone) || byName(a.name, b.name));
  const squares = new Array(SQUARES).fill(null);
  for (const run of report.slots) {
    squares.fill(run, squareOf(run.first), squareOf(run.last) + 1);
  }
  const events = report.events.map((e) => ({ ...e, time: Date.parse(e.at) }));
  const span_ns = (time - (model.samples.at(-1)?.time ?? model.time)) * 1e6;
  Object.assign(model, { report, time, members, squares, events });
  model.departed = group(events.filter((e) => isDeparture(e) && recent(e) && !members.some((m) => m.name === e.member)), (e) => e.member)
    .slice(0, 8).map(([event]) => ({ name: event.member, addr: "", event }));
  assignColours();
  model.samples = model.samples.filter((s) => s.time <= time && s.time >= time - HISTORY_MS);
  const parts = members.flatMap((m) => m.rates ?? []);
  if (parts.length > 0 && span_ns > 0) {
    model.samples.push({
      time, span_ns: Math.min(span_ns, GAP_MS * 1e6), lag_ns: most(parts, (p) => p.lag_ns), latency: addUp(parts.map((p) => p.latency)),
      backlog: sum(parts, (p) => p.backlog), shed: sum(parts, (p) => p.shed), gaps: sum(parts, (p) => p.gaps),
      caches: group(parts.flatMap((p) => p.caches), (c) => c.name)
        .map((same) => ({ name: same[0].name, bytes: sum(same, (c) => c.bytes), rates: addUp(same.map((c) => c.rates)) })),
    });
  }
}

// progress compares two answers of one member, on that member's own clock. So a
// member that joins, restarts or skips an answer makes no spike in the plots.
function progress(now, old) {
  if (!now) return {};
  const then = old?.stats;
  const seconds = then ? (now.uptime_ns - then.uptime_ns) / 1e9 : 0;
  const total = (stats, of) => sum(stats.caches ?? [], of);
  const reads = (c) => COUNTERS.hits(c) + c.misses;
  if (seconds <= 0 || seconds * 1000 > GAP_MS) {
    const share = Math.min(60e9 / now.uptime_ns, 1);
    return { lately: { hits: share * total(now, COUNTERS.hits), reads: share * total(now, reads) } };
  }
  const rate = (of, a = now, b = then) => Math.max((of(a) ?? 0) - (of(b) ?? 0), 0) / seconds;
  const faded = (was, of) => was * Math.exp(-seconds / 60) + seconds * rate((s) => total(s, of));
  const calls = (s) => addUp(Object.entries(s.latency ?? {}).filter(([op]) => op !== "load").map(([, h]) => [...(h.buckets ?? []).map((b) => b.count), h.count]));
  const [earlier, earlierCalls] = [new Map((then.caches ?? []).map((c) => [c.name, c])), calls(then)];
  return {
    lately: { hits: faded(old.lately.hits, COUNTERS.hits), reads: faded(old.lately.reads, reads) },
    rates: {
      lag_ns: now.replication.lag_ns, backlog: now.replication.backlog_bytes,
      shed: rate((s) => s.shed), gaps: rate((s) => s.messages?.gaps), published: rate((s) => s.messages?.published), commands: rate((s) => s.redis?.commands),
      latency: calls(now).map((count, i) => (count - (earlierCalls[i] ?? 0)) / seconds),
      caches: (now.caches ?? []).map((c) => ({ name: c.name, bytes: c.bytes, rates: Object.values(COUNTERS).map((of) => rate(of, c, earlier.get(c.name) ?? c)) })),
    },
  };
}

// flow names a sample's rates, for one cache or for all.
function flow(sample, cacheName) {
  const parts = (sample.caches ?? []).filter((c) => cacheName == null || c.name === cacheName);
  const rates = addUp(parts.map((c) => c.rates));
  const f = Object.fromEntries(Object.keys(COUNTERS).map((name, i) => [name, rates[i] ?? 0]));
  return { ...f, reads: f.hits + f.misses, calls: f.hits + f.misses + f.writes, bytes: sum(parts, (c) => c.bytes) };
}

const samplesOf = (ms) => model.samples.filter((s) => s.time > model.time - ms);

// counted returns how many times something happened in the last minute, given its rate in a sample.
const counted = (of) => Math.round(sum(samplesOf(MINUTE_MS), (s) => (of(s) * s.span_ns) / 1e9));

// meanFlow is a cache's flow over the last ten seconds, or null with no sample of them.
function meanFlow(cacheName) {
  const samples = samplesOf(GAP_MS);
  const span = sum(samples, (s) => s.span_ns);
  const caches = samples.flatMap((s) => (s.caches ?? []).map((c) => ({ ...c, rates: c.rates?.map((r) => (r * s.span_ns) / span) })));
  return span > 0 ? flow({ caches }, cacheName) : null;
}

// hitRatios gives each sample the ratio of the minute before it. In a quiet cache it
// looks further back, until there are enough reads for the figure to hold still.
function hitRatios(cacheName) {
  const ENOUGH = 20;
  const totals = [{ hits: 0, reads: 0 }]; // of the samples before each
  let from = 0;
  return model.samples.map((s, i) => {
    const { hits, reads } = flow(s, cacheName);
    const now = { hits: totals[i].hits + (hits * s.span_ns) / 1e9, reads: totals[i].reads + (reads * s.span_ns) / 1e9 };
    totals.push(now);
    while (s.time - model.samples[from].time >= MINUTE_MS && now.reads - totals[from + 1].reads >= ENOUGH) from++;
    return ratio(now.hits - totals[from].hits, now.reads - totals[from].reads);
  });
}

// quantile is that of a sample's calls, in nanoseconds.
function quantile({ latency }, q) {
  const rank = q * (latency?.at(-1) ?? 0);
  if (rank <= 0) return null;
  let below = { bound: 0, count: 0 };
  for (const [i, { up_to_ns: bound }] of (answering()[0]?.stats.latency.get.buckets ?? []).entries()) {
    if (latency[i] >= rank) return below.bound + ((bound - below.bound) * (rank - below.count)) / (latency[i] - below.count);
    below = { bound, count: latency[i] };
  }
  return below.bound;
}

function assignColours() {
  const names = new Set([...model.members, ...model.departed].map((m) => m.name));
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
