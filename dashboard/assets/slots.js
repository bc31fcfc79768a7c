// The map of the slots. A state is told by shape, so that colour is left for the owner.

const map = {
  canvas: $("map"),
  columns: 64,
  cursor: null, // the square under the pointer or the arrow keys
  located: null, // the key that was looked up, and its slot
  member: null, // the name whose slots are picked out
};

function buildMap() {
  const { canvas } = map;
  const point = (square) => {
    if (square === map.cursor) return;
    map.cursor = square;
    drawMap();
  };
  canvas.onpointermove = canvas.onpointerdown = (event) => {
    const size = canvas.clientWidth / map.columns;
    const column = clamp(Math.floor(event.offsetX / size), 0, map.columns - 1);
    const row = clamp(Math.floor(event.offsetY / size), 0, SQUARES / map.columns - 1);
    point(row * map.columns + column);
  };
  canvas.onpointerleave = () => document.activeElement === canvas || point(null);
  canvas.onfocus = () => point(map.cursor ?? squareOf(map.located?.slot ?? 0));
  canvas.onblur = () => point(null);
  canvas.onkeydown = (event) => {
    const at = map.cursor ?? 0;
    const to = {
      ArrowLeft: at - 1, ArrowRight: at + 1, ArrowUp: at - map.columns, ArrowDown: at + map.columns,
      Home: 0, End: SQUARES - 1,
    }[event.key];
    if (to == null) return;
    event.preventDefault();
    if (to >= 0 && to < SQUARES) point(to);
  };
  new ResizeObserver(() => requestAnimationFrame(drawMap)).observe(canvas);
}

function drawMap() {
  const { canvas } = map;
  if (canvas.clientWidth === 0) return;
  map.columns = canvas.clientWidth > 2 * canvas.clientHeight ? 64 : 32;
  // Squares are a whole number of pixels, and the browser scales the result to fit.
  const size = Math.ceil((canvas.clientWidth * Math.max(devicePixelRatio, 2)) / map.columns);
  canvas.width = size * map.columns;
  canvas.height = (size * SQUARES) / map.columns;

  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const ink = Object.fromEntries(["card", "track", "text"].map((name) => [name, style.getPropertyValue("--" + name)]));
  const heard = new Set(answering().map((m) => m.name));
  const moveTo = (square) => pen.setTransform(size, 0, 0, size, size * (square % map.columns), size * Math.floor(square / map.columns));
  for (let square = 0; square < SQUARES; square++) {
    moveTo(square);
    const run = model.squares[square];
    drawSquare(pen, ink, run, heard.has(run?.owner));
  }
  pen.globalAlpha = 1;
  for (const square of [map.located && squareOf(map.located.slot), map.cursor]) {
    if (square == null) continue;
    moveTo(square);
    for (const [colour, width] of [[ink.card, 0.42], [ink.text, 0.2]]) {
      Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
      pen.strokeRect(0, 0, 1, 1);
    }
  }
  show($("readout"), readout(heard));
}

// drawSquare draws within the unit square.
function drawSquare(pen, ink, run, heard) {
  const outline = (inset) => {
    pen.beginPath();
    pen.roundRect(inset, inset, 1 - 2 * inset, 1 - 2 * inset, 0.16);
  };
  pen.globalAlpha = 1;
  pen.fillStyle = ink.track;
  outline(0.07);
  if (!run?.owner) return pen.fill();
  if (map.member != null && map.member !== run.owner) {
    pen.fill();
    if (!run.replicas?.includes(map.member)) return;
    pen.fillStyle = colourOf(map.member);
    outline(0.32);
    return pen.fill();
  }
  pen.fillStyle = pen.strokeStyle = colourOf(run.owner);
  if (!heard) {
    pen.lineWidth = 0.1;
    outline(0.14);
    return pen.stroke();
  }
  if (run.short) {
    pen.save();
    pen.clip();
    pen.fill(new Path2D("M0 0H1L0 1Z"));
    pen.restore();
    pen.globalAlpha = 0.25;
  }
  pen.fill();
  if (run.moving) {
    pen.globalAlpha = 1;
    pen.fillStyle = ink.card;
    pen.beginPath();
    pen.arc(0.5, 0.5, 0.18, 0, 2 * Math.PI);
    pen.fill();
  }
}

function holders({ owner, replicas }) {
  if (!owner) return "no owner";
  return `owned by ${owner}, ` + (replicas?.length ? `copied to ${replicas.join(", ")}` : "with no replica");
}

function readout(heard) {
  if (map.cursor == null) {
    if (map.member != null) return `Large squares are owned by ${map.member}, and small ones are its replicas.`;
    return "Point at a square, or use the arrow keys, to see who holds it.";
  }
  const run = model.squares[map.cursor] ?? {};
  const first = map.cursor * PER_SQUARE;
  return [
    `Slots ${first}–${first + PER_SQUARE - 1}: ${holders(run)}.`,
    run.owner && !heard.has(run.owner) && "The owner does not answer.",
    run.short && "Short of copies.",
    run.moving && "Moving.",
  ].filter(Boolean).join(" ");
}
