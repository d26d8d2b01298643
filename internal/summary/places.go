package summary

import (
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

type Remote struct {
	Name          string  `json:"name"`
	URL           string  `json:"url"`
	Encrypted     bool    `json:"encrypted"`
	Reachable     bool    `json:"reachable"`
	Problem       *string `json:"problem"`
	StoredBytes   int64   `json:"stored_bytes"`
	SharedBytes   int64   `json:"shared_bytes"`
	UploadLimit   int64   `json:"upload_limit"`
	DownloadLimit int64   `json:"download_limit"`
}

func OfRemotes(s *wire.Status) []Remote {
	remotes := []Remote{}
	for _, r := range s.Remotes {
		remotes = append(remotes, Remote(*r))
	}
	return remotes
}

type Device struct {
	ID             string            `json:"id"`
	Name           string            `json:"name"`
	Own            bool              `json:"self"`
	StorageOnly    bool              `json:"storage_only"`
	Reachable      bool              `json:"reachable"`
	Relayed        bool              `json:"relayed"`
	Problem        *string           `json:"problem"`
	Addresses      []string          `json:"addresses"`
	Attributes     map[string]string `json:"attributes"`
	LendsBytes     int64             `json:"lends_bytes"`
	RoomBytes      int64             `json:"room_bytes"`
	FreeBytes      int64             `json:"free_bytes"`
	PowerBytes     *int64            `json:"power_bytes"`
	LatencySeconds float64           `json:"latency_seconds"`
	BytesPerSecond float64           `json:"bytes_per_second"`
	UpSeconds      int64             `json:"up_seconds"`
	Availability   float64           `json:"availability"`
	Neighbour      bool              `json:"neighbour"`
	HeldBytes      int64             `json:"held_bytes"`
	LeasedBytes    int64             `json:"leased_bytes"`
	Lease          string            `json:"lease"`
	KeptBytes      int64             `json:"kept_bytes"`
	ReadOnly       bool              `json:"read_only"`
}

type Destination struct {
	Name          string     `json:"name"`
	TakenAt       *time.Time `json:"taken_at"`
	Current       bool       `json:"current"`
	Copies        int32      `json:"copies"`
	Items         int64      `json:"items"`
	Bytes         int64      `json:"bytes"`
	LackingItems  int64      `json:"lacking_items"`
	ExcludedItems int64      `json:"excluded_items"`
}

type Backup struct {
	Running bool `json:"running"`
	// Complete says that each place has a backup in which every item has its copies.
	Complete     bool          `json:"complete"`
	Destinations []Destination `json:"destinations"`
	Problems     []string      `json:"problems"`
}

func OfBackup(s *wire.BackupStatus) Backup {
	report := Backup{Running: s.Running, Complete: s.Running, Destinations: []Destination{}, Problems: append([]string{}, s.Problems...)}
	for _, d := range s.Destinations {
		one := Destination{Name: d.Name, Current: d.Current, Copies: d.Copies, LackingItems: d.LackingItems}
		if h := d.Head; h != nil {
			one.TakenAt, one.Items, one.Bytes, one.ExcludedItems = new(time.Unix(0, h.TakenAt)), h.Items, h.Bytes, h.ExcludedItems
		}
		report.Complete = report.Complete && (d.Copies == 0 || d.Head != nil && d.LackingItems == 0)
		report.Destinations, report.Problems = append(report.Destinations, one), append(report.Problems, d.Problems...)
	}
	report.Problems = slices.Compact(report.Problems)
	report.Complete = report.Complete && len(report.Problems) == 0
	return report
}
