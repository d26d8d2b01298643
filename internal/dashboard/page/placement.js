// Where each class of files is, and an editor that applies only policies whose plan has been shown.

const examplePolicy = `[[policy]]
name    = "videos twice at home"
items   = 'kind == "video"'
devices = 'fixed && owned'
copies  = ">= 2"`;

// The draft outlasts a visit to another page.
let draft = null;

addEventListener("beforeunload", event => { if (draft !== null) event.preventDefault(); });

function work(w) {
  const copies = n => n === 1 ? "1 copy" : number(n) + " copies";
  return [w.copies && `make ${copies(w.copies)} (${bytes(w.copy_bytes)})`, w.holds && `hold ${copies(w.holds)} already there`,
    w.drops && `drop ${copies(w.drops)} (${bytes(w.drop_bytes)})`].filter(Boolean).join(", ");
}

function classTable(key, r) {
  const amount = (n, c) => n === c.items ? "all" : n ? number(n) : "none";
  const cell = (c, place) => {
    const now = c.now[place.name] ?? 0, planned = c.planned[place.name] ?? 0;
    if (now !== planned) return badge(`${amount(now, c)} → ${amount(planned, c)}`, "warn");
    return now ? badge(amount(now, c), "good") : el("span.dim", null, "none");
  };
  return table(key, ["Class of files", "#Files", "#Size", ...r.places.map(p => "# " + p.name)], r.by_class.map(c => [
    [text(c.policies.join(" + ") || "no policy"), el("div.dim.text", null, "such as " + c.example)], number(c.items), bytes(c.bytes), ...r.places.map(p => cell(c, p)),
  ]));
}

function warnings(r) {
  const some = (files, what, tone) => files.count > 0 && notice(`${count(files.count, "file")} ${what}, such as ${files.paths[0]}`, tone);
  return [
    r.conflict.length > 0 && notice(`These cannot be met together, so nothing is dropped: ${r.conflict.join("; ")}. Change them, or add a place or room.`, "bad"),
    some(r.missing, "without any copy that the group knows of", "bad"), some(r.vulnerable, "with fewer copies than a policy asks for"), some(r.single_copy, "left with one copy"),
    r.policies.map(p => p.forbids && !(p.items && p.places.length) && notice(`"${p.name}" selects no file, or no place, and so forbids nothing yet; check its spelling.`)),
    r.problems.map(problem => notice(problem)),
  ];
}

const cost = r => r.cost + r.planned_cost > 0 && ` A month costs ${r.cost.toFixed(2)} now, and ${r.planned_cost.toFixed(2)} as planned.`;

function standingReport(r) {
  return [
    r.by_class.length ? classTable("Classes", r) : dim("No file is placed yet."), dim(`Coordinated by ${r.coordinator}. To do: ${work(r) || "nothing"}.`, cost(r)), warnings(r),
    r.policies.length > 0 && table("Policies", ["Policy", "_State", "Asks for", "Among"], r.policies.map(p => [
      text(p.name), p.met ? badge("met", "good") : badge(p.violations ? `not met for ${number(p.violations)}` : "not met", "warn"), el("code", null, p.relation), text(p.places.join(", ") || "no place"),
    ])),
  ];
}

function planReport(r) {
  const busy = r.places.filter(p => p.action || work(p));
  return [
    el("p", null, `Applying this would ${work(r) || "move nothing"}.`, cost(r)), warnings({ ...r, vulnerable: { count: 0 } }),
    busy.length > 0 && table("Steps", ["Place", "_Steps"], busy.map(p => [text(p.name), [p.action, work(p)].filter(Boolean).join(", ")])), r.by_class.length > 0 && classTable("Planned classes", r),
  ];
}

function placementPage() {
  const now = el("div.stack", null, dim("Asking the group…")), plan = el("div.stack", { id: "plan", "aria-live": "polite" });
  let planned = null, inForce = null;
  function forget() {
    planned = null;
    apply.disabled = true;
    fill(plan, dim("Nothing moves until you have seen the plan here, and applied it."));
  }
  const editor = el("textarea", {
    "aria-label": "Policies, in TOML", spellcheck: "false", placeholder: examplePolicy,
    oninput() {
      draft = editor.value === inForce ? null : editor.value;
      forget();
    },
  });
  const show = el("button", {
    onclick: () => perform(show, async () => {
      const value = editor.value, report = await api("policies/plan", { value }).catch(error => error);
      if (value !== editor.value) return;
      if (forget(), report.message) return fill(plan, notice(report.message, "bad"));
      fill(plan, planReport(report));
      planned = value;
      apply.disabled = false;
    }),
  }, "Show the plan");
  const apply = el("button.primary", {
    onclick: () => perform(apply, async () => {
      await api("policies/apply", { value: planned });
      if (editor.value === planned) draft = null;
      show.focus();
      forget();
      return "The policies are in force.";
    }),
  }, "Apply");
  const editing = [card("w3", "Policies", editor, el("div.row", null, show, apply)), card("w3", "Plan", plan)];
  editor.value = draft ?? "";
  for (const part of editing) part.hidden = true;
  forget();
  return {
    nodes: [card("", "Where files are", now), editing],
    every: 5000,
    async update() {
      const answer = await api("policies").catch(error => error);
      if (answer.offline) throw answer;
      if (answer.message) return fill(now, dim("Policies say where synced files must be, and where never."), notice(answer.message));
      for (const part of editing) part.hidden = false;
      fill(now, answer.report ? standingReport(answer.report) : notice(answer.problem));
      if (inForce = answer.text, draft === null && editor.value !== inForce) {
        editor.value = inForce;
        forget();
      }
    },
  };
}
