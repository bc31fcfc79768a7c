// The live plots. Each reads one figure from the samples; null leaves a gap.

const PLOTS = [
  {
    id: "hit-ratio", title: "Hit ratio", format: percent, top: () => 1,
    value: (s) => s.flow?.hitRatio,
    note: (s) => (s.flow?.hits ? `${percent(s.flow.local / s.flow.hits)} of hits are local` : ""),
  },
  {
    id: "throughput", title: "Throughput", format: perSecond, top: (peak) => roundUp(peak, 10),
    value: (s) => s.flow?.calls,
    note: (s) => (s.flow ? `${amount(s.flow.reads)} reads, ${amount(s.flow.writes)} writes` : ""),
  },
  {
    id: "loads", title: "Loads", format: perSecond, top: (peak) => roundUp(peak, 10),
    value: (s) => s.flow?.loads,
    note: (s) => (s.flow ? `${amount(s.flow.saved)} saved, ${amount(s.flow.loadErrors)} failed` : ""),
  },
  {
    id: "latency", title: "Latency, p99", format: duration, top: (peak) => roundUp(peak, 1e5),
    value: (s) => s.p99,
    note: () => "local hits not counted",
  },
  {
    id: "memory", title: "Memory", format: bytes, top: (peak) => 2 ** Math.ceil(Math.log2(Math.max(peak, 1024))),
    value: (s) => s.bytes,
    note: (s) => (s.budget ? `${percent(s.bytes / s.budget)} of ${bytes(s.budget)}` : ""),
  },
  {
    id: "lag", title: "Replication lag", format: duration, top: (peak) => roundUp(peak, 1e7),
    value: (s) => s.lag,
    note: (s) => `${bytes(s.backlog)} of backlog`,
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
    $("plots").append(plot.figure);

    const area = plot.figure.querySelector(".area");
    const point = (time) => {
      pointedTime = time;
      drawPlots();
    };
    area.onpointerleave = area.onblur = () => point(null);
    area.onpointermove = (event) => {
      if (!model.report) return;
      const box = area.getBoundingClientRect();
      const time = model.time - (plotSpan() * (box.right - event.clientX)) / box.width;
      point(model.samples.reduce((a, b) => (Math.abs(a.time - time) < Math.abs(b.time - time) ? a : b)).time);
    };
    area.onkeydown = (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (!step || !model.report) return;
      event.preventDefault();
      const at = model.samples.findIndex((s) => s.time === (pointedTime ?? model.time));
      point(model.samples[clamp(at + step, 0, model.samples.length - 1)].time);
    };
  }
}

function drawPlots() {
  if (!model.report) return;
  const pointed = model.samples.find((s) => s.time === pointedTime);
  const sample = pointed ?? model.samples.at(-1);
  const span = plotSpan();
  const x = (s) => (100 - (100 * (model.time - s.time)) / span).toFixed(2);
  for (const plot of PLOTS) {
    const part = (selector) => plot.figure.querySelector(selector);
    const top = plot.top(most(model.samples, (s) => plot.value(s) ?? 0));
    let line = "";
    let fill = "";
    for (const stretch of stretches(plot)) {
      const points = stretch.map((s) => `${x(s)} ${(100 - (100 * plot.value(s)) / top).toFixed(2)}`).join("L");
      line += `M${points}h0`;
      fill += `M${x(stretch[0])} 100L${points}V100Z`;
    }
    part(".line").setAttribute("d", line);
    part(".fill").setAttribute("d", fill);
    part(".cursor").setAttribute("d", pointed ? `M${x(pointed)} 0V100` : "");
    const reading = plot.format(plot.value(sample));
    show(part("strong"), reading);
    show(part(".note"), plot.note(sample));
    show(part(".span"), pointed ? "at " + timeOfDay(pointed.time) : "last " + age(span / 1000));
    show(part(".top"), "0 to " + plot.format(top));
    part(".area").setAttribute("aria-label", `${plot.title}: ${reading}. The arrow keys step through time.`);
  }
}

// stretches splits the samples wherever the plot has no value or the page was not looking.
function stretches(plot) {
  const found = [];
  let last = null;
  for (const sample of model.samples) {
    if (plot.value(sample) == null) {
      last = null;
      continue;
    }
    if (!last || sample.time - last.time > GAP_MS) found.push([]);
    found.at(-1).push((last = sample));
  }
  return found;
}
