// The footprint and its ceiling over time. A sample is [milliseconds, footprint, ceiling or -1], and holds until the next.

function drawChart(box, caption, history, span) {
  const width = box.clientWidth, height = box.clientHeight, left = 66, bottom = height - 22;
  const end = history.at(-1)?.[0] ?? Date.now(), start = Math.min(end - 10000, Math.max(end - span, history[0]?.[0] ?? end));
  const samples = history.slice(Math.max(0, history.findLastIndex(([at]) => at <= start)));
  // A ceiling far above the footprint would flatten it.
  const peak = Math.max(4096, ...samples.map(s => s[1])), most = Math.max(peak, ...samples.map(s => s[2]).filter(c => c < 20 * peak));
  const unit = 1024 ** Math.floor(Math.log(most / 4) / Math.log(1024));
  const step = unit * [1, 2, 5, 10, 20, 25, 50, 100, 128, 256, 512, 1024, 2048].find(n => n * unit * 4 >= most * 1.02);
  const top = step * Math.ceil(most * 1.02 / step);
  const x = at => left + (width - left) * Math.max(0, at - start) / (end - start), y = value => bottom - (bottom - 8) * value / top;
  const stairs = column => samples.map((s, i) => {
    const shown = value => value >= 0 && value <= top, goesOn = i > 0 && shown(samples[i - 1][column]);
    return shown(s[column]) ? `${goesOn ? "L" : "M"}${x(s[0])},${y(s[column])}H${x(samples[i + 1]?.[0] ?? end)}` : "";
  }).join("");
  const format = end - start > 2 * 86400e3 ? { month: "short", day: "numeric" } : { hour: "2-digit", minute: "2-digit", second: end - start < 600e3 ? "2-digit" : undefined, hourCycle: "h23" };
  const levels = Array.from({ length: top / step + 1 }, (_, i) => i * step), ticks = width < 500 ? [0, .5, 1] : [0, .25, .5, .75, 1];
  const cursor = svg("line", { class: "cursor", y1: 8, y2: bottom, visibility: "hidden" });
  const legend = (footprint = "", ceiling = "") => fill(caption, el("span", null, swatch("resident"), "Footprint ", footprint), el("span", null, swatch("parity"), "Quota ", ceiling));
  legend();
  box.replaceChildren(svg("svg", {
    width, height, role: "img", "aria-label": `The footprint over time. At its highest it was ${bytes(peak)}.`,
    onpointermove(event) {
      const offset = Math.max(left, event.clientX - box.getBoundingClientRect().left), at = start + (end - start) * (offset - left) / (width - left);
      const sample = samples.findLast(s => s[0] <= at) ?? samples[0];
      dress(cursor, { x1: offset, x2: offset, visibility: "visible" }, []);
      if (sample) legend(bytes(sample[1]), `${sample[2] < 0 ? "none" : bytes(sample[2])}, at ${new Date(at).toLocaleString()}`);
    },
    onpointerleave() { cursor.setAttribute("visibility", "hidden"); legend(); },
  },
  levels.map(level => [svg("line", { class: "grid", x1: left, x2: width, y1: y(level), y2: y(level) }), svg("text", { x: left - 8, y: y(level) + 4, "text-anchor": "end" }, bytes(level).replace(".0", ""))]),
  ticks.map(t => svg("text", { x: left + (width - left) * t, y: height - 4, "text-anchor": { 0: "start", 1: "end" }[t] ?? "middle" }, new Date(start + (end - start) * t).toLocaleString([], format))),
  samples.length > 0 && svg("path", { class: "area", d: `${stairs(1)}V${bottom}H${x(samples[0][0])}Z` }),
  svg("path", { class: "footprint", d: stairs(1) }), svg("path", { class: "ceiling", d: stairs(2) }), cursor));
}
