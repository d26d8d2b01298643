// The first page: the footprint, the quota, health, and what is going on.

function footprintFacts(s) {
  const files = sum(Object.values(s.states), t => t.disk_bytes);
  const parts = [["resident", "Resident files", files], ["compressed", "Compressed copies", s.object_bytes], ["parity", "Parity", s.parity_bytes], ["lent", "Lent to peers", s.lent_bytes]];
  parts.push(["other", "Bookkeeping", Math.max(0, s.footprint_bytes - sum(parts, part => part[2]))]);
  const limits = [s.quota_bytes, s.share_bytes].filter(limit => limit !== null), limit = Math.min(...limits);
  return [
    el("p.figure", { id: "footprint" }, bytes(s.footprint_bytes), " ", el("small", null, limits.length ? "of " + bytes(limit) : "with no quota")),
    bar(parts.map(([name, , amount]) => [name, amount]), Math.max(s.footprint_bytes, limits.length ? limit : 0)),
    facts(...parts.filter(part => part[2] > 0).map(([name, label, amount]) => [[swatch(name), label], bytes(amount)])),
  ];
}

function contentFacts(s) {
  const states = stateNames.filter(name => name !== "partial" || s.states.partial.items > 0), advice = s.advice;
  return [
    el("p.figure", null, bytes(s.logical_bytes), " ", el("small", null, "in " + count(s.items, "file"))),
    bar(states.map(name => [name, s.states[name].logical_bytes]), s.logical_bytes),
    facts(...states.map(name => [[swatch(name), `${number(s.states[name].items)} ${name}`], bytes(s.states[name].logical_bytes)]),
      ...s.remotes.map(r => [["Remote ", text(r.name), " ", !r.reachable && badge("unreachable", "bad")], bytes(r.stored_bytes)])),
    advice?.observed_seconds > 3600 && dim(`About ${bytes(advice.today.expanded_bytes_per_day)} a day are expanded. With twice the room that would be ${bytes(advice.twice.expanded_bytes_per_day)}.`),
  ];
}

function healthFacts(h) {
  const last = h.last_scrub, read = s => bytes(s.item_bytes + s.object_bytes + s.sampled_bytes);
  const outcome = s => s.unrepaired ? badge(`${s.unrepaired} not repaired`, "bad") : s.repaired ? badge(`${s.repaired} repaired`, "warn") : badge("no damage", "good");
  return [
    facts(["Last scrub", last ? [ago(last.ended_at), " ", outcome(last)] : "never"],
      h.scrub_under_way ? ["Scrubbing", read(h.scrub_under_way) + " so far"] : ["Next scrub", h.next_scrub_at ? ago(h.next_scrub_at) : "only when asked"],
      ["Errors on this disk", number(h.errors)], h.parity_percent > 0 && [`Parity of ${h.parity_percent}%`, h.unprotected ? `${number(h.unprotected)} still lack it` : badge("complete", "good")]),
    last?.findings.filter(f => f.fate === "unrepaired").slice(0, 5).map(f => notice(`${f.path && f.path + ": "}${f.what}; ${f.detail}`, "bad")),
  ];
}

function eventLine(e) {
  const file = e.file && el("a.text", { href: "#files?file=" + e.file.id, "data-key": e.kind + e.file.id }, e.file.path);
  const what = e.message ? [file, file && ": ", text(e.message), e.count > 1 && ` (${e.count} times)`] :
    [file ?? "a deleted file", el("span.dim", null, e.count > 1 && ` and ${number(e.count - 1)} more`, ", " + bytes(e.bytes))];
  return el("li", null, badge(e.kind, { expanded: "good", repaired: "warn", failed: "bad" }[e.kind]), el("time", null, new Date(e.at).toLocaleTimeString([], { hourCycle: "h23" })), el("p", null, what));
}

function overviewPage() {
  const [attention, footprint, content, health, activity] = Array.from({ length: 5 }, () => el("div.stack"));
  const chart = el("div.chart"), caption = el("div.row.dim", { style: { gap: "4px 16px" } });
  let span = Infinity, history = [];
  const draw = () => drawChart(chart, caption, history, span);
  new ResizeObserver(draw).observe(chart);

  const quota = el("input", { id: "quota", placeholder: "20G, 25% or none", required: "", maxlength: 64, autocomplete: "off", oninput() { quota.edited = true; } });
  const apply = el("button.primary", null, "Set");
  const form = el("form.row", {
    style: { marginTop: "auto" },
    onsubmit(event) {
      event.preventDefault();
      perform(apply, async () => {
        if (/^\s*0*[1-9]\d{0,5}\s*$/.test(quota.value)) throw new Error(`That would be ${quota.value} bytes; add a unit, like ${quota.value.trim()}G.`);
        await api("quota", { value: quota.value });
        quota.edited = false;
        return `The quota is now ${quota.value}.`;
      });
    },
  }, el("label", { for: "quota" }, "Quota"), quota, apply);

  const parity = el("select", { id: "parity" }), setParity = el("button", {
    onclick: () => perform(setParity, async () => {
      await api("parity", { value: parity.value });
      return `Parity is now ${parity.value}.`;
    }),
  }, "Set");
  const scrub = el("button", {
    style: { marginLeft: "auto" },
    onclick: () => perform(scrub, async () => {
      const s = await api("scrub", {});
      if (s.unrepaired || s.problems.length) throw new Error([s.unrepaired && `Damage that is not repaired: ${s.unrepaired}.`, ...s.problems].filter(Boolean).join("\n"));
      return s.repaired ? `Repaired: ${s.repaired}.` : "The scrub has found no damage.";
    }),
  }, "Scrub now");

  return {
    nodes: [
      attention, card("w2", "On disk", footprint, form),
      el("section.card.w4", { "aria-label": "Over time" }, el("div.row.apart", null, el("h2", null, "Footprint over time"),
        choice("Period", [[3600e3, "Hour"], [86400e3, "Day"], [30 * 86400e3, "Month"], [Infinity, "All"]], span, value => { span = value; draw(); })), chart, caption),
      card("w2", "Holding", content), card("w2", "Activity", activity),
      card("w2", "Health", health, el("div.row", { style: { marginTop: "auto" } }, el("label", { for: "parity" }, "Parity"), parity, setParity, scrub)),
    ],
    async update(overview) {
      const s = overview.status, level = { "-1": "auto", 0: "none" }[overview.parity] ?? overview.parity + "%";
      fill(attention, s.attention.map(line => notice(line[0].toUpperCase() + line.slice(1))));
      fill(footprint, footprintFacts(s));
      fill(content, contentFacts(s));
      fill(health, healthFacts(s.healing));
      fill(activity, overview.events.length ? el("ul.events", { tabindex: 0, "aria-label": "Events, the newest first", "data-key": "events" }, overview.events.map(eventLine)) :
        dim("Nothing has been contracted or expanded since the volume was mounted."));
      if (!quota.edited && document.activeElement !== quota) quota.value = overview.quota;
      if (parity.level !== level) {
        fill(parity, [...new Set(["none", "auto", "5%", "10%", "25%", "50%", level])].map(name => el("option", null, name)));
        parity.value = parity.level = level;
      }
      history = overview.history;
      if (!chart.matches(":hover")) draw();
    },
  };
}
