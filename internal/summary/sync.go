package summary

import (
	"cmp"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

type Replica struct {
	Name         string     `json:"name"`
	Filter       string     `json:"filter"`
	Reachable    bool       `json:"reachable"`
	Parent       bool       `json:"parent"`
	Problem      *string    `json:"problem"`
	SyncedAt     *time.Time `json:"synced_at"`
	SessionBytes int64      `json:"session_bytes"`
}

type Sync struct {
	Running       bool      `json:"running"`
	Filter        string    `json:"filter"`
	ReadOnly      bool      `json:"read_only"`
	Reference     bool      `json:"reference"`
	Replicas      []Replica `json:"replicas"`
	Items         int64     `json:"items"`
	Fragments     int64     `json:"knowledge_fragments"`
	PendingItems  int64     `json:"pending_items"`
	ConflictItems int64     `json:"conflict_items"`
	Conflicts     []Named   `json:"conflicts"`
	OnlyHereItems int64     `json:"only_here_items"`
	OnlyHere      []Named   `json:"only_here"`
	Problems      []string  `json:"problems"`
	TrashItems    int64     `json:"trash_items"`
	TrashBytes    int64     `json:"trash_bytes"`
	HeldBytes     int64     `json:"held_bytes"`
	BorrowedBytes int64     `json:"borrowed_bytes"`
}

func OfSync(s *wire.SyncStatus) Sync {
	report := Sync{
		Running: s.Running, Filter: cmp.Or(s.Filter, "*"), ReadOnly: s.ReadOnly, Reference: s.Reference, Replicas: []Replica{}, Items: s.Items, Fragments: s.Fragments,
		PendingItems: s.PendingItems, ConflictItems: s.ConflictItems, Conflicts: Names(s.Conflicts), OnlyHereItems: s.LoneItems, OnlyHere: Names(s.Lone),
		Problems: append([]string{}, s.Problems...), TrashItems: s.TrashItems, TrashBytes: s.TrashBytes, HeldBytes: s.HeldBytes, BorrowedBytes: s.BorrowedBytes,
	}
	for _, r := range s.Replicas {
		one := Replica{Name: r.Name, Filter: cmp.Or(r.Filter, "*"), Reachable: r.Reachable, Parent: r.Parent, Problem: r.Problem, SessionBytes: r.SessionBytes}
		if r.SyncedAt != 0 {
			one.SyncedAt = new(time.Unix(0, r.SyncedAt))
		}
		report.Replicas = append(report.Replicas, one)
	}
	return report
}
