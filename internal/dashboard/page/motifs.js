// One file: how it comes back, as a picture and in words.

const isCopy = m => !m.command && !m.dependencies.length && ["compress", "remote", "peer", "cloudlet", "sync"].includes(m.template);

function standing(m) {
  if (m.problem) return ["failing", "bad"];
  if (m.stale) return ["stale", "warn"];
  return m.proven ? ["proven", "good"] : [isCopy(m) ? "no copy" : "untried", ""];
}

/** Puts the first file in the first column, its motifs in the next, their inputs in the one after, and so on. */
function layOut(files) {
  const columns = [], edges = [], boxes = new Map(), known = new Map(files.map(f => [f.named.id, f]));
  const place = (column, box) => { (columns[column] ??= []).push(box); return Object.assign(box, { column }); };
  const placeFile = (column, f) => {
    boxes.set(f.named.id, place(column, { title: f.named.name, note: `${f.state}, ${bytes(f.size)}`, full: f.named.path, id: f.named.id }));
  };
  placeFile(0, files[0]);
  for (const [id, made] of boxes) {
    const f = known.get(id);
    (f.motifs ?? []).forEach((m, i) => {
      const [word, tone] = standing(m);
      if (word === "no copy" && (made.column > 0 || f.motifs.length > 1)) return;
      const title = m.remote ? `${m.template} ${m.remote}` : m.command?.[0] ?? m.template;
      const motif = place(made.column + 1, { title, note: word, tone, round: true, full: `${m.template} ${f.recipes[i]}` });
      const inputs = f.inputs[i].filter(input => known.has(input)).slice(0, 8), others = f.inputs[i].length - inputs.length;
      edges.push([motif, made]);
      for (const input of inputs) {
        if (!boxes.has(input)) placeFile(made.column + 2, known.get(input));
        edges.push([boxes.get(input), motif]);
      }
      if (others) edges.push([place(made.column + 2, { title: count(others, "input"), note: f.inputs[i].some(input => input && !inputs.includes(input)) ? "not shown" : "deleted" }), motif]);
    });
  }
  return { columns, edges };
}

function motifPicture(files, link) {
  const { columns, edges } = layOut(files), w = 140, h = 46, gap = 36, rows = Math.max(...columns.map(c => c.length));
  const width = columns.length * (w + gap) - gap + 32, height = rows * (h + 14) + 34;
  const short = title => [...title].length > 16 ? [...title].slice(0, 15).join("") + "…" : title;
  columns.forEach((column, c) => column.forEach((box, r) => Object.assign(box, { x: 16 + c * (w + gap), y: 24 + (r + Math.max(0, Math.min(rows, 5) - column.length) / 2) * (h + 14) })));
  const edge = ([from, to]) => svg("path", {
    class: "edge", "marker-end": "url(#arrow)", "stroke-dasharray": from.column < to.column && "4 3",
    d: from.column > to.column ? `M${from.x},${from.y + h / 2}c${-gap / 2},0 ${-gap / 2},${to.y - from.y} ${to.x + w - from.x + 8},${to.y - from.y}h-5` :
      `M${from.x + w / 2},${from.y}V10H${to.x + w / 2}V${to.y - 3}`,
  });
  const shape = box => svg(box.id && box.column ? "a" : "g", { class: box.column ? box.tone : "subject", href: box.id && box.column > 0 && link(box.id), "aria-label": box.full },
    svg("title", null, box.full), svg("rect", { x: box.x, y: box.y, width: w, height: h, rx: box.round ? h / 2 : 6 }),
    svg("text", { class: "title", x: box.x + w / 2, y: box.y + 20, "text-anchor": "middle" }, short(box.title)),
    svg("text", { x: box.x + w / 2, y: box.y + 36, "text-anchor": "middle" }, box.note));
  return el("div.picture", { tabindex: 0, role: "group", "aria-label": "What the file is made from", "data-key": "picture" }, svg("svg", { width, height },
    svg("marker", { id: "arrow", viewBox: "0 0 8 8", refX: 6, refY: 4, markerWidth: 6, markerHeight: 6, orient: "auto" }, svg("path", { d: "M0 0 8 4 0 8z" })),
    edges.map(edge), columns.flat().map(shape)));
}

function fileDetails(files, link) {
  const f = files[0], where = (m, i) => m.problem ?? (f.recipes[i].replace(/^-- /, "") || (m.copies.length > 2 ? `${m.copies[0]} and ${m.copies.length - 1} more` : m.copies.join(", ")));
  return [
    el("div.row.apart", null,
      el("p", null, swatch(f.state), `${f.state}, ${bytes(f.size)}, ${bytes(f.disk_bytes)} on disk `, f.pinned && badge("pinned")),
      el("div", null, actions({ ...f.named, pinned: f.pinned }, f.state !== "contracted", f.state !== "resident"))),
    f.last_error && notice(f.last_error, "bad"), motifPicture(files, link),
    table("Motifs", ["Motif", "_Standing", "_Recipe or copies"], (f.motifs ?? []).map((m, i) => [text(m.remote ? `${m.template} ${m.remote}` : m.template), badge(...standing(m)), text(where(m, i))])),
    f.why_resident && dim(`It is not contracted because ${f.why_resident}.`), f.rule && dim("The rule that applies: ", el("code", null, f.rule)),
  ];
}
