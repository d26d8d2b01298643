// Remotes and devices, and the health of backups, sync and the cloudlet.

const off = (what, command) => dim(what + " ", el("code", null, "harmonium " + command));
const reach = up => up ? badge("reachable", "good") : badge("unreachable", "bad");

function remoteList(remotes) {
  if (!remotes.length) return off("There are none. To add a disk, an SFTP server or S3:", "remote add");
  return [
    table("Remotes", ["Remote", "_State", "_Address", "#Holds"], remotes.map(r => [text(r.name), [reach(r.reachable), " ", !r.encrypted && badge("not encrypted", "warn")], el("span.text.dim", null, r.url), bytes(r.stored_bytes)])),
    remotes.map(r => r.problem && notice(r.problem)),
  ];
}

function deviceList(devices) {
  if (!devices) return off("This volume is in no group. To start one:", "peer start");
  const role = d => d.storage_only ? "storage-only" : d.read_only && "read-only";
  const line = d => !d.self && d.reachable && `${(1000 * d.latency_seconds).toFixed(1)} ms${d.relayed ? ", relayed" : ""}`;
  return [
    table("Devices", ["Device", "_State", "Attributes", "#Latency", "#Lends", "#Keeps for us", "#Kept here"], devices.map(d => [
      text(d.name), [d.self ? badge("this device") : reach(d.reachable), " ", role(d) && badge(role(d))],
      Object.entries(d.attributes ?? {}).map(([key, value]) => [el("code", null, `${key}=${value}`), " "]), line(d),
      bytes(d.lends_bytes), !d.self && bytes(d.held_bytes + d.leased_bytes), !d.self && bytes(d.kept_bytes),
    ])),
    devices.map(d => d.problem && notice(`${d.name} is unreachable: ${d.problem}. Check that it is on, and its volume mounted.`)),
  ];
}

function backupHealth(b) {
  if (!b) return off("Off. To turn it on:", "backup start");
  const state = d => !d.taken_at ? "none yet" : `${count(d.items, "file")}, ${ago(d.taken_at)}` + (d.lacking_items ? `; ${number(d.lacking_items)} lack copies` : "");
  const waiting = b.destinations.some(d => d.copies > 0 && !d.current);
  return [
    el("p", null, b.complete ? badge(waiting ? "changes are waiting" : "up to date", waiting ? "" : "good") : badge("not complete", "warn")),
    facts(...b.destinations.map(d => [text(d.name), state(d)])), b.problems.map(problem => notice(problem)),
  ];
}

function syncHealth(s) {
  if (!s) return off("Off. To turn it on:", "sync start");
  const state = r => !r.reachable ? "unreachable" : r.problem ?? (r.synced_at ? "synced " + ago(r.synced_at) : "not synced yet");
  const overall = s.problems.length ? ["needs attention", "warn"] : s.conflict_items ? [count(s.conflict_items, "conflict"), "warn"] :
    s.pending_items ? [count(s.pending_items, "change") + " under way"] : s.only_here_items ? [number(s.only_here_items) + " only here"] : ["in sync", "good"];
  return [
    el("p", null, badge(...overall), " ", s.replicas.some(r => !r.reachable) && badge("a device is away", "warn")),
    facts(["Files", number(s.items)], ["Filter", el("code", null, s.filter)], ["Trash", bytes(s.trash_bytes)], ...s.replicas.map(r => [text(r.name), text(state(r))])),
    s.conflicts.slice(0, 5).map(c => notice(`${c.path}: keep the version that you want, and delete or rename the other.`)), s.problems.map(problem => notice(problem)),
  ];
}

function cloudletHealth(c) {
  if (!c) return off("Off. To turn it on:", "cloudlet start");
  const overall = !c.cloud_reachable ? ["the cloud is unreachable", "bad"] : c.lost_objects ? [count(c.lost_objects, "object") + " to restore", "bad"] : c.target_reachable ? ["enough lenders", "good"] : ["too few lenders", "warn"];
  return [
    el("p", null, badge(...overall)),
    facts(["Availability", `${c.measured_availability === null ? "not measured" : percent(c.measured_availability)}, target ${percent(c.target_availability)}`],
      ["Copies", `${c.copies_per_object.toFixed(1)} of ${c.wanted_copies} wanted`], ["Read from peers", c.peer_share === null ? "nothing yet" : percent(c.peer_share)],
      ["Egress saved", bytes(Math.max(0, c.egress_saved_bytes))]),
    !c.target_reachable && dim(`${percent(c.attainable_availability)} can be reached. Invite more devices that lend, or lower the target.`), c.problems.map(problem => notice(problem)),
  ];
}

function devicesPage() {
  const [problems, backup, sync, cloudlet, devices, remotes] = Array.from({ length: 6 }, () => el("div.stack"));
  return {
    nodes: [problems, card("w2", "Backup", backup), card("w2", "Sync", sync), card("w2", "Cloudlet", cloudlet), card("", "Devices", devices), card("", "Remotes", remotes)],
    every: 4000,
    async update(overview) {
      fill(remotes, remoteList(overview.status.remotes));
      const g = await api("devices");
      fill(problems, g.problems.map(problem => notice(problem, "bad")));
      fill(backup, backupHealth(g.backup));
      fill(sync, syncHealth(g.sync));
      fill(cloudlet, cloudletHealth(g.cloudlet));
      fill(devices, deviceList(g.devices));
    },
  };
}
