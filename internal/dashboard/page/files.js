// What takes the space, one directory at a time. The address has the directory, the page and any open file.

const stateNames = ["resident", "partial", "contracted"];

/** The buttons for a file or a directory. Those that would do nothing stay in place, so that the focus does. */
function actions(p, anyResident, anyAbsent) {
  const button = (action, label, useful, key = action) => el("button.quiet", {
    "data-key": key + p.id, "aria-label": `${label} ${p.name}`, "aria-disabled": !useful && "true",
    onclick: event => useful && perform(event.currentTarget, async () => {
      const notes = await api("files/" + action, { id: p.id });
      return [{ pin: "Pinned", unpin: "Unpinned", contract: "Contracted", expand: "Expanded" }[action] + ` ${p.name}.`, ...notes].join(" ");
    }),
  }, label);
  return [p.pinned ? button("unpin", "Unpin", true, "pin") : button("pin", "Pin", true), button("contract", "Contract", anyResident && !p.pinned), button("expand", "Expand", anyAbsent)];
}

function filesPage() {
  const [trail, totals, list, pager] = [el("nav.trail", { "aria-label": "Directory" }), el("div.row.apart"), el("div.stack"), el("div.row.apart")];
  const map = el("div.treemap", { "aria-hidden": true });
  const title = el("h2.text", { id: "file-title" }), details = el("div.stack");
  const dialog = el("dialog", { "aria-labelledby": "file-title", closedby: "any", onclose() { if (route().query.has("file")) location.hash = link({ file: "" }); } },
    el("div.stack", null, el("div.row.apart", null, title, el("button", { onclick: () => dialog.close() }, "Close")), details, el("div", { role: "status" })));
  let by = "size", listing, typing, asked = 0;

  function link(changes) {
    const query = route().query;
    for (const [key, value] of Object.entries(changes)) value ? query.set(key, value) : query.delete(key);
    return "#files?" + query;
  }
  const linkTo = p => p.directory ? link({ id: p.id, offset: 0, part: "" }) : link({ file: p.id });
  const total = (p, measure) => sum(stateNames, name => p.states[name][measure]);
  const measure = () => by === "size" ? "logical_bytes" : "disk_bytes";
  const buttons = p => actions(p, p.states.resident.logical_bytes + p.states.partial.items > 0, p.states.contracted.items + p.states.partial.items > 0);
  const search = el("input", {
    type: "search", placeholder: "Filter names", "aria-label": "Filter the names in this directory", maxlength: 255,
    oninput() {
      clearTimeout(typing);
      typing = setTimeout(() => location.replace(link({ part: search.value, offset: 0 })), 200);
    },
  });

  function drawMap() {
    if (!listing) return;
    const others = listing.count > listing.page.length && !route().query.get("part") && !route().query.get("offset");
    const rest = others ? total(listing.whole, measure()) - sum(listing.page, p => total(p, measure())) : 0;
    map.hidden = !listing.page.some(p => total(p, measure()) > 0);
    drawTreemap(map, listing.page, measure(), rest, linkTo);
  }
  new ResizeObserver(drawMap).observe(map);

  function row(p) {
    const largest = total(listing.page[0], measure()) || 1;
    return [
      [el("a.text", { href: linkTo(p), "data-key": p.id }, p.name + (p.directory ? "/" : "")), " ", p.pinned && badge("pinned")],
      p.directory ? el("span.dim", null, count(total(p, "items"), "file")) : el("span", { style: { whiteSpace: "nowrap" } }, stateNames.filter(name => p.states[name].items).map(name => [swatch(name), name])),
      bar(stateNames.map(name => [name, p.states[name][measure()]]), largest), bytes(total(p, "logical_bytes")), bytes(total(p, "disk_bytes")), buttons(p),
    ];
  }

  function show(query) {
    const offset = Math.max(0, Number(query.get("offset")) || 0), whole = listing.whole;
    const turn = (label, to, possible) => el("button", { "data-key": label, "aria-disabled": !possible && "true", onclick() { if (possible) location.hash = link({ offset: to }); } }, label);
    fill(trail, [{ id: "", name: "Volume" }, ...listing.trail].map((d, i) => [i > 0 && el("span.dim", null, "/"), el("a.text", { href: linkTo({ ...d, directory: true }), "data-key": "up" + d.id }, d.name)]));
    fill(totals, el("div.row.dim", { style: { gap: "4px 16px" } }, `${bytes(total(whole, "logical_bytes"))} in ${count(total(whole, "items"), "file")}, ${bytes(total(whole, "disk_bytes"))} on disk`,
      stateNames.map(name => el("span", null, swatch(name), name))), el("div", null, buttons({ ...whole, name: listing.trail.at(-1)?.name ?? "the volume" })));
    fill(list, listing.page.length ? table("Files", ["Name", "_State", "_Share", "#Size", "#On disk", "#_Actions"], listing.page.map(row)) : dim(query.get("part") ? "No name here matches." : "There are no files here."));
    fill(pager, (offset > 0 || listing.count > listing.page_size) && [
      dim(`${number(Math.min(offset + 1, listing.count))} to ${number(Math.min(offset + listing.page.length, listing.count))} of ${number(listing.count)}`),
      el("div.row", null, turn("Previous", Math.max(0, offset - listing.page_size), offset > 0), turn("Next", offset + listing.page_size, offset + listing.page_size < listing.count)),
    ]);
    drawMap();
  }

  async function showFile(id) {
    if (!id) return dialog.close();
    const files = await api("file?id=" + encodeURIComponent(id)).catch(error => error);
    if (route().query.get("file") !== id || !dialog.isConnected) return;
    title.textContent = files[0]?.named.path ?? "No such file";
    fill(details, files.message ? notice(files.message, "bad") : fileDetails(files, file => link({ file })));
    if (!dialog.open) dialog.showModal();
    else if (!dialog.contains(document.activeElement)) dialog.querySelector("button").focus();
  }

  async function showDirectory(query) {
    const mine = ++asked, before = listing?.whole.id;
    query.set("by", by);
    const answer = await api("files?" + query).catch(error => error);
    if (mine !== asked) return;
    if (answer.offline) throw answer;
    if (answer.message) return fill(list, notice(answer.message, "bad"), el("a", { href: "#files" }, "Go to the top of the volume"));
    listing = answer;
    if (document.activeElement !== search) search.value = query.get("part") ?? "";
    show(query);
    if (before && before !== listing.whole.id && document.activeElement === document.body) trail.lastChild.focus();
  }

  return {
    nodes: [el("section.card", { "aria-label": "Files" },
      el("div.row.apart", null, trail, el("div.row", null, search, choice("Measure", [["size", "Size"], ["disk", "On disk"]], by, value => { by = value; refresh(); }))),
      map, totals, list, pager, dialog)],
    every: 6000,
    update: () => Promise.all([showDirectory(route().query), showFile(route().query.get("file"))]),
  };
}
