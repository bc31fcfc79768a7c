// The model in words: the verdict, the findings behind it, and the events.

const ago = (e) => age(Math.max(model.time - e.time, 0) / 1000) + " ago";
const shareOfSlots = (n) => `${whole(n)} slots (${Math.max(Math.round((100 * Math.min(n, SLOTS)) / SLOTS), 1)}%)`;
// Counts are worked out from rates, so a large one is not exact.
const roughly = (n, noun) => (n < 100 ? plural(n, noun) : "about " + plural(Number(n.toPrecision(2)), noun));

function listOf(names, noun = "member") {
  const distinct = [...new Set(names)].sort(byName);
  return distinct.length > 3 ? plural(distinct.length, noun) : new Intl.ListFormat("en-GB").format(distinct);
}

// Each kind of event has its tone and its words.
const EVENTS = {
  joined: ["", (e) => `${e.member} joined`],
  left: ["", (e) => `${e.member} left gracefully`],
  crashed: ["bad", (e) => `${e.member} crashed`],
  silent: ["bad", (e) => `${e.member} fell silent, as seen by ${listOf(e.seen_by)}`],
  relayed: ["warn", (e) => `${e.member} was cut off from ${listOf(e.seen_by)}`],
  direct: ["", (e) => `${e.member} is linked directly again`],
  drained: ["warn", (e) => `${e.member} was drained for being slow`],
  undrained: ["", (e) => `${e.member} takes slots again`],
  failover: ["warn", (e) => `${whole(e.slots)} slots failed over to replicas`],
  lost: ["bad", (e) => `${shareOfSlots(e.slots)} lost every copy`],
  merged: ["warn", (e) => `${whole(e.slots)} slots were merged after a split`],
  rebuilt: ["", (e) => `${whole(e.slots)} slots had their copies rebuilt`],
  paused: ["warn", (e) => `${e.member} was paused for ${duration(e.took_ns)}`],
  quorum_lost: ["bad", (e) => `${e.member} lost its quorum`],
  quorum_regained: ["", (e) => `${e.member} regained its quorum`],
  disk_failed: ["bad", (e) => `${e.member} stopped saving to disk`],
  disk_recovered: ["", (e) => `${e.member} saves to disk again`],
};

function describe(e) {
  const [tone, words] = EVENTS[e.kind] ?? ["", () => `${e.member}: ${e.kind}`]; // from a later release
  return { tone, text: words(e) };
}

// health returns the tone, the verdict, and sentences that each have a tone.
function health() {
  const own = ownState();
  if (own) return { tone: own.tone, verdict: own.verdict, found: [{ text: `${model.report.served_by}, which serves this page, ${own.text}` }] };
  const found = [...placementFindings(), ...memberFindings(), ...callFindings()];
  const ranks = { lost: ["bad", "Data lost"], bad: ["bad", "Degraded"], warn: ["warn", "At risk"], busy: ["warn", "Rebalancing"] };
  const order = Object.keys(ranks);
  found.sort((a, b) => order.indexOf(a.rank) - order.indexOf(b.rank));
  if (found.length > 0) {
    const [tone, verdict] = ranks[found[0].rank];
    return { tone, verdict, found: [...found, ...aftermath()] };
  }
  const zones = new Set(model.members.map((m) => m.zone).filter(Boolean)).size;
  return { tone: "good", verdict: "Healthy", found: [
    { text: `${plural(model.members.length, "member")}${zones > 0 ? " in " + plural(zones, "zone") : ""}.` },
    { text: model.members.length > 1 ? "Every slot has its owner and its copies." : "It owns every slot, with no replica." },
    ...aftermath(),
  ] };
}

// ownState is set while the serving node is in no position to judge the others.
function ownState() {
  const elsewhere = "It says nothing of the other members: open this page on one of them.";
  const self = answering().find((m) => m.name === model.report.served_by)?.stats;
  if (model.report.state === "running" && self?.has_quorum === false) {
    const reach = self.quorum > self.members ? `${self.members} of the ${self.quorum} members that it needs` : "too few members";
    return { tone: "bad", verdict: "No quorum", text: `reaches ${reach}, and refuses calls. Those out of its reach may be well: open this page on one of them.` };
  }
  return {
    starting: { tone: "warn", verdict: "Starting", text: "has not started yet." },
    waking: { tone: "warn", verdict: "Waking", text: "was paused, and is checking with its peers. Until it has, what it knows of them is out of date." },
    shut_down: { tone: "", verdict: "Shut down", text: `has shut down and left the cluster. ${elsewhere}` },
    closed: { tone: "bad", verdict: "Closed", text: `was closed without handing its slots over. ${elsewhere}` },
  }[model.report.state];
}

// aftermath recalls the trouble that has passed, which leaves the verdict as it is.
function aftermath() {
  return [["crashed", "crashed"], ["silent", "fell silent"], ["paused"]].flatMap(([kind, verb]) => {
    const events = model.events.filter((e) => e.kind === kind && recent(e) && !(kind === "silent" && wasPause(e)));
    if (events.length === 0) return [];
    const names = events.map((e) => e.member);
    const what = verb ?? (new Set(names).size > 1 ? "were paused" : `was paused for ${duration(events[0].took_ns)},`);
    return { tone: "warn", text: `${listOf(names)} ${what} ${ago(events[0])}.` };
  });
}

const wasPause = (e) => model.events.some((p) => p.kind === "paused" && p.member === e.member && p.time >= e.time && p.time - p.took_ns / 1e6 <= e.time);

// wasSplit reports whether all who went missing before a loss are back with their copies, having never stopped.
function wasSplit(loss) {
  const missing = model.events.filter((e) => (e.kind === "crashed" || e.kind === "silent") && Math.abs(loss.time - e.time) < MINUTE_MS);
  return missing.length > 0 && missing.every((e) => answering().some((m) => m.name === e.member && model.time - m.stats.uptime_ns / 1e6 < e.time));
}

const finding = (rank, applies, text) => (applies ? [{ rank, text }] : []);

function placementFindings() {
  const members = answering();
  const slots = (rank, n, text) => finding(rank, n > 0, `${whole(n)} slots ${text}.`);
  const losses = model.events.filter((e) => e.kind === "lost" && recent(e) && !wasSplit(e));
  const copies = most(members, (m) => m.stats.copies);
  const shrunk = model.members.length < copies && model.events.some(isDeparture);
  const coordinators = members.filter((m) => m.stats.coordinator).map((m) => m.name);
  return [
    ...losses.slice(0, 1).map((e) => ({ rank: "lost", text: `${shareOfSlots(Math.min(sum(losses, (l) => l.slots), SLOTS))} lost every copy ${ago(e)}, and started empty.` })),
    ...slots("bad", PER_SQUARE * model.squares.filter((run) => !run?.owner).length, "have no owner"),
    ...slots("bad", sum(members, (m) => m.stats.slots.refusing ?? 0), "refuse writes, as they have fewer replicas than MinReplicas"),
    ...finding("warn", shrunk, model.members.length === 1 ? "Only 1 member is left, so no slot has a replica." : `Only ${model.members.length} members are left to hold ${copies} copies.`),
    ...slots("warn", sum(members, (m) => m.stats.slots.short), "are short of copies"),
    ...finding("warn", coordinators.length > 1, `${listOf(coordinators)} each act as coordinator, so the cluster may be split.`),
    ...slots("busy", sum(members, (m) => m.stats.slots.moving), "are moving"),
  ];
}

function memberFindings() {
  const all = (of) => answering().flatMap((m) => of(m.stats) ?? []);
  const named = (rank, names, one, many) => finding(rank, names.length > 0, `${listOf(names)} ${new Set(names).size === 1 ? one : many}.`);
  const each = (rank, test, one, many) => named(rank, answering().filter((m) => test(m.stats)).map((m) => m.name), one, many);
  const rejected = (setting, what) => {
    const by = (s) => (s.rejections ?? []).filter((r) => r.setting === setting).map((r) => r.seed);
    const [seeds, members] = [all(by), all((s) => (by(s).length > 0 ? s.name : null))];
    return finding("bad", seeds.length > 0, `${listOf(seeds, "seed")} ${new Set(seeds).size === 1 ? "rejects" : "reject"} the ${what} of ${listOf(members)}: check Config.${setting} and Config.Seeds.`);
  };
  const regions = (test) => all((s) => s.regions).filter(test).map((r) => "region " + r.name);
  return [
    ...named("bad", model.members.filter((m) => !m.stats).map((m) => m.name), "does not answer", "do not answer"),
    ...each("bad", (s) => !s.has_quorum, "has no quorum", "have no quorum"),
    ...each("bad", (s) => s.has_quorum && !s.ready && !s.leaving, "is not ready", "are not ready"),
    ...each("bad", (s) => s.disk?.failing, "cannot save to disk", "cannot save to disk"),
    ...rejected("Secrets", "secret"),
    ...rejected("Cluster", "cluster name"),
    ...each("warn", (s) => s.replication.lag_ns > 1e9, "has replicas over a second behind", "have replicas over a second behind"),
    ...named("warn", all((s) => s.drained), "is drained for being slow", "are drained for being slow"),
    ...each("warn", (s) => s.relayed, "reaches a member only through a relay", "reach members only through relays"),
    ...finding("warn", regions((r) => !r.connected).length > 0, `There is no link to ${listOf(regions((r) => !r.connected), "region")}.`),
    ...finding("warn", regions((r) => r.connected && r.lag_ns > 5e9).length > 0, `Changes take over 5 s to reach ${listOf(regions((r) => r.connected && r.lag_ns > 5e9), "region")}.`),
    ...each("busy", (s) => s.leaving, "is leaving", "are leaving"),
  ];
}

// troubleOf counts what has gone wrong in a cache in the last minute.
function troubleOf(name) {
  const [loads, failed, full, rejected] = ["loads", "loadErrors", "full", "rejected"].map((field) => counted((s) => flow(s, name)[field]));
  return { loads, failed, full, rejected, failing: failed > 0.1 * loads };
}

function callFindings() {
  const caches = [...new Set(allCaches().map((c) => c.name))].map((name) => ({ name, ...troubleOf(name) }));
  const about = (rank, test, one, many) => {
    const hit = caches.filter(test);
    return finding(rank, hit.length > 0, hit.length === 1 ? one(hit[0]) : many(listOf(hit.map((c) => c.name), "cache")));
  };
  const [shed, gaps] = [counted((s) => s.shed), counted((s) => s.gaps)];
  return [
    ...about("bad", (c) => c.failing, (c) => `${c.failed >= c.loads ? "Every load" : percent(c.failed / c.loads) + " of the loads"} of ${c.name} failed in the last minute.`, (names) => `Loads are failing in ${names}.`),
    ...about("bad", (c) => c.full > 0, (c) => `${c.name} is full, and refused ${roughly(c.full, "write")} in the last minute.`, (names) => `${names} are full, and refuse writes.`),
    ...about("warn", (c) => c.rejected > 0, (c) => `${c.name} could not store ${roughly(c.rejected, "value")} in the last minute.`, (names) => `${names} could not store some values.`),
    ...finding("bad", shed > 0, `Overloaded members shed ${roughly(shed, "call")} in the last minute.`),
    ...finding("warn", gaps > 0, `Subscribers missed messages ${roughly(gaps, "time")} in the last minute.`),
  ];
}

// Errors in plain words.

function whySilent(error) {
  if (model.report.state === "waking") return "Not heard from since this node's pause.";
  if (/no link/.test(error)) return "There is no link to it.";
  return /deadline|timed? ?out/i.test(error) ? "It did not answer in time." : "Its link broke before it answered.";
}

function whyFailed(error) {
  if (error.status === 401 || error.status === 403 || error.notJSON) return "Your session seems to have ended: reload to sign in again.";
  if (error.status) return `The node that serves this page, or a proxy before it, answers with an error (status ${error.status}).`;
  return `The node that serves this page ${error.name === "TimeoutError" ? "does not answer: it may be paused" : "cannot be reached: it may have stopped"}.`;
}
