// A treemap of one directory. The table below it has the same links, for the keyboard and for screen readers.

/** Lays weights out, the largest first, in strips that keep the tiles near square. It returns [x, y, width, height] for each. */
function squarify(weights, width, height) {
  const scale = width * height / sum(weights, w => w), areas = weights.map(w => w * scale), tiles = [];
  for (let first = 0, x = 0, y = 0; first < areas.length;) {
    const upright = width >= height, side = upright ? height : width;
    const worst = (end, total) => Math.max(side * side * areas[first] / total ** 2, total ** 2 / (side * side * areas[end - 1]));
    let end = first + 1, total = areas[first];
    while (end < areas.length && worst(end + 1, total + areas[end]) <= worst(end, total)) total += areas[end++];
    const depth = total / side;
    for (let along = 0; first < end; along += areas[first++] / depth) {
      tiles.push(upright ? [x, y + along, depth, areas[first] / depth] : [x + along, y, areas[first] / depth, depth]);
    }
    if (upright) { x += depth; width -= depth; } else { y += depth; height -= depth; }
  }
  return tiles;
}

/** rest is the weight of what is not among the portions. */
function drawTreemap(box, portions, measure, rest, link) {
  const weight = p => sum(stateNames, name => p.states[name][measure]);
  const shown = portions.filter(p => weight(p) > 0), weights = [...shown.map(weight), ...rest > 0 ? [rest] : []];
  const width = box.clientWidth, height = box.clientHeight;
  fill(box, squarify(weights, width, height).map(([x, y, w, h], i) => {
    const p = shown[i], name = p ? p.name + (p.directory ? "/" : "") : "everything else";
    let at = 0;
    const stripes = p ? stateNames.map(state => `var(--${state}) ${at}% ${at += 100 * p.states[state][measure] / weights[i]}%`) : ["var(--contracted) 0 100%"];
    return el(p ? "a" : "div", {
      href: p && link(p), tabindex: p && -1, title: `${name}, ${bytes(weights[i])}`,
      style: { left: x + "px", top: y + "px", width: w + "px", height: h + "px", background: `linear-gradient(to top, ${stripes})`, opacity: p ? 1 : .6 },
    }, w > 56 && h > 42 && [text(name), el("span", null, bytes(weights[i]))]);
  }));
}
