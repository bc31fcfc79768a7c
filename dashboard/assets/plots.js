// The plots. Each reads one figure from the samples, for the chosen cache or for all; null leaves a gap.

const PLOTS = [
  {
    id: "hit-ratio", title: "Hit ratio, 1 min", format: percent, top: () => 1,
    value: (p) => p.hitRatio,
    note: (p) => (p.hits ? `${percent(p.local / p.hits)} of hits are local` : ""),
  },
  {
    id: "throughput", title: "Throughput", format: perSecond, top: (peak) => roundUp(peak, 10),
    value: (p) => p.calls,
    note: (p) => `${amount(p.reads)} reads, ${amount(p.writes)} writes`,
  },
  {
    id: "loads", title: "Loads", format: perSecond, top: (peak) => roundUp(peak, 10),
    value: (p) => p.loads,
    note: (p) => `${amount(p.saved)} saved, ${amount(p.loadErrors)} failed`,
  },
  {
    id: "memory", title: "Memory", format: bytes, top: (peak) => 2 ** Math.ceil(Math.log2(Math.max(peak, 1024))),
    value: (p) => p.bytes,
    note: (p) => {
      const budget = sum(allCaches().filter((c) => chosen(c.name)), (c) => c.max_bytes);
      return budget ? `${percent(p.bytes / budget)} of ${bytes(budget)}` : "";
    },
  },
  // Nodes do not keep these two for each cache, so one cache has the last two instead.
  {
    id: "latency", title: "Latency, p99", format: duration, top: (peak) => roundUp(peak, 1e5), alone: false,
    value: (p) => quantile(p.sample, 0.99),
    note: () => "local hits not counted",
  },
  {
    id: "lag", title: "Replication lag", format: duration, top: (peak) => roundUp(peak, 1e7), alone: false,
    value: (p) => p.sample.lag_ns,
    note: (p) => `${bytes(p.sample.backlog)} of backlog`,
  },
  {
    id: "load-time", title: "Load time, mean", format: duration, top: (peak) => roundUp(peak, 1e6), alone: true,
    value: (p) => ratio(p.loadSeconds * 1e9, p.loads),
    note: () => "",
  },
  {
    id: "evictions", title: "Evictions", format: perSecond, top: (peak) => roundUp(peak, 10), alone: true,
    value: (p) => p.evictions,
    note: (p) => `${amount(p.expiries)} expiries`,
  },
];

function roundUp(n, least) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(n, least)));
  return unit * [1, 2, 3, 5, 10].find((step) => step * unit >= n);
}

let pointedTime = null; // the sample that every plot reads out; null for the newest

const plotSpan = () => clamp(model.time - model.samples[0].time, 30 * 1000, HISTORY_MS);

function buildPlots() {
  for (const plot of PLOTS) {
    plot.figure = $("plot").content.firstElementChild.cloneNode(true);
    plot.figure.id = plot.id;
    plot.figure.querySelector("h2").textContent = plot.title;
    plot.figure.hidden = plot.alone === true;
    $("plots").append(plot.figure);

    const area = plot.figure.querySelector(".area");
    const point = (time) => {
      pointedTime = time;
      drawPlots();
    };
    area.onpointerleave = area.onblur = () => point(null);
    area.onpointermove = (event) => {
      if (model.samples.length === 0) return;
      const box = area.getBoundingClientRect();
      const time = model.time - (plotSpan() * (box.right - event.clientX)) / box.width;
      point(model.samples.reduce((a, b) => (Math.abs(a.time - time) < Math.abs(b.time - time) ? a : b)).time);
    };
    area.onkeydown = (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (!step || model.samples.length === 0) return;
      event.preventDefault();
      const at = model.samples.findIndex((s) => s.time === (pointedTime ?? model.samples.at(-1).time));
      point(model.samples[clamp(at + step, 0, model.samples.length - 1)].time);
    };
  }
}

function drawPlots() {
  if (model.samples.length === 0) return;
  const ratios = hitRatios(model.cache);
  const points = model.samples.map((sample, i) => ({ ...flow(sample, model.cache), sample, time: sample.time, hitRatio: ratios[i] }));
  const pointed = points.find((p) => p.time === pointedTime);
  const shown = pointed ?? points.at(-1);
  const span = plotSpan();
  const x = (p) => Math.max(100 - (100 * (model.time - p.time)) / span, 0).toFixed(2);
  for (const plot of PLOTS) {
    plot.figure.hidden = plot.alone === (model.cache == null);
    if (plot.figure.hidden) continue;
    const part = (selector) => plot.figure.querySelector(selector);
    const top = plot.top(most(points, (p) => plot.value(p) ?? 0));
    let line = "";
    let fill = "";
    for (const stretch of stretches(plot, points)) {
      const path = stretch.map((p) => `${x(p)} ${(100 - (100 * plot.value(p)) / top).toFixed(2)}`).join("L");
      line += `M${path}h0`;
      fill += `M${x(stretch[0])} 100L${path}V100Z`;
    }
    part(".line").setAttribute("d", line);
    part(".fill").setAttribute("d", fill);
    part(".cursor").setAttribute("d", pointed ? `M${x(pointed)} 0V100` : "");
    const reading = plot.format(plot.value(shown));
    show(part("strong"), reading);
    show(part(".note"), plot.note(shown));
    show(part(".span"), pointed ? "at " + timeOfDay(pointed.time) : "last " + age(span / 1000));
    show(part(".top"), "0 to " + plot.format(top));
    part(".area").setAttribute("aria-label", `${plot.title}: ${reading}. The arrow keys step through time.`);
  }
}

// stretches splits the points wherever the plot has no value or nothing was recorded.
function stretches(plot, points) {
  const found = [];
  let last = null;
  for (const point of points) {
    if (plot.value(point) == null) {
      last = null;
      continue;
    }
    if (!last || point.time - last.time > GAP_MS) found.push([]);
    found.at(-1).push((last = point));
  }
  return found;
}
