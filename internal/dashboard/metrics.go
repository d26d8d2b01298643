package dashboard

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/common/expfmt"

	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// readings are the metrics of one moment.
type readings []prometheus.Metric

func (r readings) Describe(chan<- *prometheus.Desc) {}

func (r readings) Collect(into chan<- prometheus.Metric) {
	for _, m := range r {
		into <- m
	}
}

// add takes labels as names and values in turn. A name that ends in _total is a counter's.
func add[N int | int32 | int64 | float64](r *readings, name, help string, value N, labels ...string) {
	kind, constant := prometheus.GaugeValue, prometheus.Labels{}
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	for pair := range slices.Chunk(labels, 2) {
		constant[pair[0]] = strings.ToValidUTF8(pair[1], "?")
	}
	if m, err := prometheus.NewConstMetric(prometheus.NewDesc("harmonium_"+name, help, nil, constant), kind, float64(value)); err == nil {
		*r = append(*r, m)
	}
}

func bit(set bool) int {
	if set {
		return 1
	}
	return 0
}

func (r *readings) ofStatus(s summary.Status, bookkeeping int64) {
	add(r, "footprint_bytes", "Disk that the store takes.", s.FootprintBytes)
	if s.QuotaBytes != nil {
		add(r, "quota_bytes", "The quota. Absent without one.", *s.QuotaBytes)
	}
	add(r, "excess_bytes", "By how much the quota, share or min_free is missed.", s.ExcessBytes)
	parts := map[string]int64{"compressed": s.ObjectBytes, "parity": s.ParityBytes, "lent": s.LentBytes, "retained": s.Retained.DiskBytes, "bookkeeping": bookkeeping}
	for state, tally := range s.States {
		parts[state] = tally.DiskBytes
		add(r, "items", "Files, by state.", tally.Items, "state", state)
		add(r, "logical_bytes", "The size of the files, by state.", tally.LogicalBytes, "state", state)
	}
	for part, bytes := range parts {
		add(r, "disk_bytes", "The parts of the footprint.", bytes, "part", part)
	}
	add(r, "attention", "How many things status says need attention.", len(s.Attention))
	for _, remote := range s.Remotes {
		add(r, "remote_up", "Whether a remote can be reached.", bit(remote.Reachable), "remote", remote.Name)
		add(r, "remote_stored_bytes", "What a remote holds.", remote.StoredBytes, "remote", remote.Name)
	}
	add(r, "parity_ratio", "The level of parity.", float64(s.Healing.ParityPercent)/100)
	add(r, "parity_lacking", "Files and packs that are still to get parity.", s.Healing.Unprotected)
	add(r, "store_errors_total", "Damaged files and packs ever found on the store's disk.", s.Healing.Errors)
	if last := s.Healing.LastScrub; last != nil {
		add(r, "scrub_end_timestamp_seconds", "When the last scrub ended.", last.EndedAt.Unix())
		add(r, "scrub_unrepaired", "The damage that the last scrub could not repair.", last.Unrepaired)
	}
}

func (r *readings) ofActivity(a *wire.Activity) {
	for _, total := range a.Totals {
		kind := strings.ToLower(total.Happening.String())
		if add(r, "events_total", "Files contracted and expanded, repairs and failures.", total.Count, "kind", kind); total.Happening <= wire.Happening_EXPANDED {
			add(r, "event_bytes_total", "The size of the files contracted and expanded.", total.Bytes, "kind", kind)
		}
	}
	add(r, "fetches_total", "Requests for the bytes of contracted files.", a.Fetches)
	add(r, "fetched_bytes_total", "What those have brought.", a.FetchedBytes)
	add(r, "fetch_seconds_total", "How long those have taken.", a.FetchSeconds)
}

func (r *readings) ofGroup(g group) {
	for _, d := range g.Devices {
		if !d.Own {
			add(r, "peer_up", "Whether a device can be reached.", bit(d.Reachable), "peer", d.Name, "id", fmt.Sprintf("%.8s", d.ID))
		}
	}
	if b := g.Backup; b != nil {
		add(r, "backup_complete", "Whether each place has a backup in which every file has its copies.", bit(b.Complete))
		for _, d := range b.Destinations {
			if d.TakenAt != nil {
				add(r, "backup_timestamp_seconds", "When the newest backup at a place was taken.", d.TakenAt.Unix(), "place", d.Name)
			}
		}
	}
	if s := g.Sync; s != nil {
		add(r, "sync_pending_items", "Changes under way.", s.PendingItems)
		add(r, "sync_conflict_items", "Conflicts.", s.ConflictItems)
		add(r, "sync_only_here_items", "Files whose latest change is nowhere else.", s.OnlyHereItems)
	}
	if c := g.Cloudlet; c != nil {
		add(r, "cloudlet_copies", "Copies on peers, for the mean object.", c.CopiesPerObject)
		add(r, "cloudlet_read_bytes_total", "What the cloudlet has served.", c.PeerBytes, "source", "peers")
		add(r, "cloudlet_read_bytes_total", "What the cloudlet has served.", c.CloudBytes, "source", "cloud")
	}
}

// WriteMetrics writes Prometheus's text format, or nothing if it fails.
func WriteMetrics(ctx context.Context, c *volume.Conn, w io.Writer) error {
	status, err := c.Status(ctx)
	if err != nil {
		return err
	}
	activity, err := (&call{Conn: c, ctx: ctx}).activity()
	if err != nil {
		return err
	}
	var all readings
	all.ofStatus(summary.OfStatus(c.Volume, status), summary.Bookkeeping(status))
	all.ofActivity(activity)
	all.ofGroup(askGroup(ctx, c))
	registry := prometheus.NewRegistry()
	if err := prometheus.WrapRegistererWith(prometheus.Labels{"volume": volume.Shown(c.Dir)}, registry).Register(all); err != nil {
		return err
	}
	families, err := registry.Gather()
	for i := 0; err == nil && i < len(families); i++ {
		_, err = expfmt.MetricFamilyToText(w, families[i])
	}
	return err
}

func (s *server) serveMetrics(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", string(expfmt.NewFormat(expfmt.TypeTextPlain)))
	if err := WriteMetrics(r.Context(), s.conn.Located(), w); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	}
}
