// The panels of features that not every cluster uses. One with no rows is not shown.

const perMember = (of) => answering().flatMap((m) => [of(m.stats) ?? []].flat().map((part) => ({ ...part, member: m.name, rates: m.rates })));

const PANELS = [
  {
    id: "disks", title: "Failing disks", note: "Writes are kept in memory only", columns: ["Member", "Cause", "#Errors"],
    rows: () => perMember((s) => (s.disk?.failing ? s.disk : null)),
    cells: (d) => [d.member, /no space left|not enough space|quota exceeded/i.test(d.last_error) ? "The disk is full." : (d.last_error ?? "").replace(/^shoal: /, ""), whole(d.errors)],
  },
  {
    id: "relays", title: "Cut links", note: "Check the network between them", columns: ["From", "To", "Relayed by"],
    rows: () => perMember((s) => Object.entries(s.relayed ?? {}).map(([to, relay]) => ({ to, relay }))),
    cells: (r) => [r.member, r.to, r.relay],
  },
  {
    id: "drained", title: "Drained members", note: "Stopped again and again, or starved of CPU", columns: ["Member", "#Slots still owned"],
    rows: () => [...new Set(answering().flatMap((m) => m.stats.drained ?? []))].map((member) => ({ member })),
    cells: ({ member }) => [member, whole(PER_SQUARE * model.squares.filter((run) => run?.owner === member).length)],
  },
  {
    id: "shed", title: "Shed calls", note: "Refused with ErrOverloaded", columns: ["Member", "#Now", "#Since its start"],
    rows: () => perMember((s) => (s.shed > 0 ? { shed: s.shed } : null)),
    cells: (r) => [r.member, toned(r.rates?.shed > 0 && "bad", perSecond(r.rates?.shed)), whole(r.shed)],
  },
  {
    id: "differences", title: "Unequal settings and releases", columns: ["What", "Values"],
    rows: differences,
    cells: (d) => [d.what, [...d.values].sort(([a], [b]) => byName(a, b)).map(([value, names]) => el("span", { class: "detail" }, value, quiet(" on " + listOf(names))))],
  },
  {
    id: "collections", title: "Largest collections", note: "And those that calls wait for", columns: ["Key", "Cache", "#Size", "#Waiters"],
    rows: () => {
      const all = listedKeys("collections").map((parts) => ({ ...parts[0], kind: parts.find((c) => c.kind)?.kind, bytes: most(parts, (c) => c.bytes), waiters: sum(parts, (c) => c.waiters) }));
      const top = (n, of) => all.filter(of).sort((a, b) => of(b) - of(a) || byName(a.key, b.key)).slice(0, n);
      return [...new Set([...top(5, (c) => c.waiters), ...top(10, (c) => c.bytes)])].slice(0, 10).sort((a, b) => b.bytes - a.bytes);
    },
    idOf: keyId,
    cells: (c) => [[keyCell(c), " ", quiet(c.kind ?? "empty")], quiet(c.cache), bytes(c.bytes), whole(c.waiters)],
  },
  {
    id: "messages", title: "Subscribers", note: "A gap stands for missed messages", columns: ["Member", "#Subscriptions", "#Published", "#Gaps"],
    rows: () => perMember((s) => s.messages),
    cells: (r) => [r.member, whole(r.subscriptions), perSecond(r.rates?.published), toned(r.gaps > 0 && "warn", whole(r.gaps))],
  },
  {
    id: "redis", title: "Redis clients", columns: ["Member", "#Clients", "#Commands", "#Refused"],
    rows: () => perMember((s) => s.redis),
    cells: (r) => [r.member, whole(r.clients), perSecond(r.rates?.commands), toned(r.refused > 0 && "warn", whole(r.refused))],
  },
  {
    id: "regions", title: "Regions", note: "Changes on their way out", columns: ["Region", "Linked", "#Lag", "#Backlog", "#Resyncs"],
    rows: () => group(perMember((s) => s.regions), (r) => r.name),
    cells: (parts) => {
      const [linked, lag] = [parts.filter((r) => r.connected).length, most(parts, (r) => r.lag_ns)];
      return [
        parts[0].name, toned(linked < parts.length && "bad", `${linked} of ${parts.length}`), toned(lag > 5e9 && "warn", duration(lag)),
        bytes(sum(parts, (r) => r.backlog_bytes)), whole(sum(parts, (r) => r.resyncs)),
      ];
    },
  },
];

// differences lists each thing on which the members differ, with who has which value.
function differences() {
  const found = new Map();
  const note = (what, value, member) => {
    if (!found.has(what)) found.set(what, new Map());
    const values = found.get(what);
    values.set(value, (values.get(value) ?? new Set()).add(member));
  };
  for (const { name, stats } of answering()) {
    note("Release", stats.release ?? "an earlier one", name);
    for (const d of (stats.differences ?? []).filter((d) => chosen(d.cache))) {
      const shown = (value) => (d.setting === "MaxBytes" && /^\d+$/.test(value) ? bytes(Number(value)) : value);
      note(`${d.setting} of ${d.cache}`, shown(d.here), name);
      note(`${d.setting} of ${d.cache}`, shown(d.there), d.member);
    }
  }
  return [...found].filter(([what, values]) => what !== "Release" || values.size > 1).map(([what, values]) => ({ what, values }));
}

function drawPanels() {
  show($("panels"), PANELS.map((panel) => {
    const rows = panel.rows();
    return rows.length > 0 && el("section", { id: panel.id, "data-id": panel.id, class: "card", "aria-label": panel.title },
      el("div", { class: "heading" }, el("h2", {}, panel.title), el("p", { class: "quiet" }, panel.note)),
      el("div", { class: "table scroll", tabindex: 0, role: "group", "aria-label": panel.title }, tableOf(panel.columns, rows, panel.idOf ?? (() => 0), panel.cells)));
  }));
}
