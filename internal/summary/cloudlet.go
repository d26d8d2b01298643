package summary

import "github.com/harmonium-fs/harmonium/internal/wire"

type Stewards struct {
	Master string `json:"master"`
	Backup string `json:"backup"`
}

// Cloudlet has null for what has not been measured yet.
type Cloudlet struct {
	Running        bool   `json:"running"`
	Remote         string `json:"remote"`
	CloudReachable bool   `json:"cloud_reachable"`

	Target          float64  `json:"target_availability"`
	Measured        *float64 `json:"measured_availability"`
	MeasuredSeconds float64  `json:"measured_seconds"`
	TargetReachable bool     `json:"target_reachable"`
	Attainable      float64  `json:"attainable_availability"`
	Cloud           float64  `json:"cloud_availability"`
	Peers           float64  `json:"peer_availability"`
	ExactCopies     float64  `json:"exact_copies"`
	WantedCopies    int32    `json:"wanted_copies"`
	Lenders         int32    `json:"lenders"`

	Objects         int64   `json:"objects"`
	Bytes           int64   `json:"bytes"`
	CopiesPerObject float64 `json:"copies_per_object"`
	OnlinePerObject float64 `json:"online_copies_per_object"`
	ByCopies        []int64 `json:"objects_by_copies"`
	ByOnlineCopies  []int64 `json:"objects_by_online_copies"`
	LostObjects     int64   `json:"lost_objects"`
	ChangesWaiting  bool    `json:"changes_waiting"`

	PeerBytes    int64    `json:"peer_bytes"`
	CloudBytes   int64    `json:"cloud_bytes"`
	CopyingBytes int64    `json:"copying_bytes"`
	PeerShare    *float64 `json:"peer_share"`
	SavedBytes   int64    `json:"egress_saved_bytes"`
	SavedCost    float64  `json:"egress_saved_cost"`
	Price        float64  `json:"-"`

	Groups        []Stewards `json:"groups"`
	KeptObjects   int64      `json:"kept_objects"`
	KeptBytes     int64      `json:"kept_bytes"`
	RepairedBytes int64      `json:"repaired_bytes"`
	Problems      []string   `json:"problems"`
}

func meanCopies(objects []int64) float64 {
	var copies, total int64
	for n, some := range objects {
		copies, total = copies+int64(n)*some, total+some
	}
	return float64(copies) / float64(max(total, 1))
}

func OfCloudlet(s *wire.CloudletStatus) Cloudlet {
	r := Cloudlet{
		Running: s.Running, Remote: s.Remote, CloudReachable: s.CloudReachable,
		Target: s.Target, MeasuredSeconds: s.MeasuredSeconds, TargetReachable: s.Running && s.Attainable >= s.Target, Attainable: s.Attainable,
		Cloud: s.CloudAvailability, Peers: s.PeerAvailability, ExactCopies: s.ExactCopies, WantedCopies: s.WantedCopies, Lenders: s.Lenders,
		Objects: s.Objects, Bytes: s.Bytes, CopiesPerObject: meanCopies(s.Remaining), OnlinePerObject: meanCopies(s.Online),
		ByCopies: append([]int64{}, s.Remaining...), ByOnlineCopies: append([]int64{}, s.Online...), LostObjects: s.LostObjects, ChangesWaiting: s.ChangesWaiting,
		PeerBytes: s.PeerBytes, CloudBytes: s.CloudBytes, CopyingBytes: s.CopyingBytes, SavedBytes: s.PeerBytes - s.CopyingBytes, Price: s.EgressPrice,
		Groups: []Stewards{}, KeptObjects: s.KeptObjects, KeptBytes: s.KeptBytes, RepairedBytes: s.RepairedBytes, Problems: append([]string{}, s.Problems...),
	}
	if r.SavedCost = float64(r.SavedBytes) / 1e9 * s.EgressPrice; s.MeasuredSeconds > 0 {
		r.Measured = &s.Measured
	}
	if read := s.PeerBytes + s.CloudBytes; read > 0 {
		r.PeerShare = new(float64(s.PeerBytes) / float64(read))
	}
	for _, pair := range s.Stewards {
		r.Groups = append(r.Groups, Stewards{pair.Master, pair.Backup})
	}
	return r
}
