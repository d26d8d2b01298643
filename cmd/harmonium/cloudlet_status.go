package main

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type stewardsJSON struct {
	Master string `json:"master"`
	Backup string `json:"backup"`
}

// cloudletJSON has null for what has not been measured yet.
type cloudletJSON struct {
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
	price        float64

	Groups        []stewardsJSON `json:"groups"`
	KeptObjects   int64          `json:"kept_objects"`
	KeptBytes     int64          `json:"kept_bytes"`
	RepairedBytes int64          `json:"repaired_bytes"`
	Problems      []string       `json:"problems"`
}

func meanCopies(objects []int64) float64 {
	var copies, total int64
	for n, some := range objects {
		copies, total = copies+int64(n)*some, total+some
	}
	return float64(copies) / float64(max(total, 1))
}

func describeCloudlet(s *wire.CloudletStatus) cloudletJSON {
	r := cloudletJSON{
		Running: s.Running, Remote: s.Remote, CloudReachable: s.CloudReachable,
		Target: s.Target, MeasuredSeconds: s.MeasuredSeconds, TargetReachable: s.Running && s.Attainable >= s.Target, Attainable: s.Attainable,
		Cloud: s.CloudAvailability, Peers: s.PeerAvailability, ExactCopies: s.ExactCopies, WantedCopies: s.WantedCopies, Lenders: s.Lenders,
		Objects: s.Objects, Bytes: s.Bytes, CopiesPerObject: meanCopies(s.Remaining), OnlinePerObject: meanCopies(s.Online),
		ByCopies: append([]int64{}, s.Remaining...), ByOnlineCopies: append([]int64{}, s.Online...), LostObjects: s.LostObjects, ChangesWaiting: s.ChangesWaiting,
		PeerBytes: s.PeerBytes, CloudBytes: s.CloudBytes, CopyingBytes: s.CopyingBytes, SavedBytes: s.PeerBytes - s.CopyingBytes, price: s.EgressPrice,
		Groups: []stewardsJSON{}, KeptObjects: s.KeptObjects, KeptBytes: s.KeptBytes, RepairedBytes: s.RepairedBytes, Problems: append([]string{}, s.Problems...),
	}
	if r.SavedCost = float64(r.SavedBytes) / 1e9 * s.EgressPrice; s.MeasuredSeconds > 0 {
		r.Measured = &s.Measured
	}
	if read := s.PeerBytes + s.CloudBytes; read > 0 {
		r.PeerShare = new(float64(s.PeerBytes) / float64(read))
	}
	for _, pair := range s.Stewards {
		r.Groups = append(r.Groups, stewardsJSON{pair.Master, pair.Backup})
	}
	return r
}

// nines writes a share with two digits after its nines, so that only all is 100%.
func nines(share float64) string {
	digits := 2
	if share < 1 {
		digits = min(max(2, int(-math.Log10(1-share)+1e-9)), 14)
	}
	return strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(100*share, 'f', digits, 64), "0"), ".") + "%"
}

func (r cloudletJSON) sizing() string {
	return fmt.Sprintf("For %s, with the cloud up %s of the time and a peer %s, each object needs %.2f copies on peers, and is to have %d",
		nines(r.Target), nines(r.Cloud), nines(r.Peers), r.ExactCopies, r.WantedCopies)
}

func (r cloudletJSON) shortfall() string {
	remedy := "Invite more, and run harmonium peer start --lend there, or lower --availability"
	if r.Lenders >= r.WantedCopies {
		remedy = fmt.Sprintf("An object has at most %d copies, so lower --availability", r.WantedCopies)
	}
	return fmt.Sprintf("%s cannot be reached with %s: %s can. %s", nines(r.Target), count(int64(r.Lenders), "lender"), nines(r.Attainable), remedy)
}

func (r cloudletJSON) print() {
	const line = "%-13s %s\n"
	switch {
	case r.Running:
		r.printOwn(line)
	case len(r.Groups) > 0:
		fmt.Println("this volume takes part in other members' cloudlets, and has none of its own")
	default:
		fmt.Println("this volume has no cloudlet; harmonium cloudlet start turns one on")
	}
	if masters := map[string]int64{}; len(r.Groups) > 0 {
		for _, group := range r.Groups {
			masters[group.Master]++
		}
		var names []string
		for _, name := range slices.Sorted(maps.Keys(masters)) {
			names = append(names, fmt.Sprintf("%s (%s)", name, count(masters[name], "group")))
		}
		fmt.Printf(line, "masters", strings.Join(names, ", "))
	}
	if r.KeptObjects > 0 {
		fmt.Printf(line, "for others", fmt.Sprintf("%s, %s", count(r.KeptObjects, "object"), size.Format(r.KeptBytes)))
	}
	if r.Running && !r.TargetReachable {
		fmt.Println(r.shortfall())
	}
}

func (r cloudletJSON) printOwn(line string) {
	cloud := fmt.Sprintf("remote %s, %s, %s", r.Remote, count(r.Objects, "object"), size.Format(r.Bytes))
	if !r.CloudReachable {
		cloud += ", unreachable"
	}
	if r.ChangesWaiting {
		cloud += "; changes are waiting"
	}
	fmt.Printf(line, "master copy", cloud)
	measured := "not measured yet"
	if r.Measured != nil {
		measured = fmt.Sprintf("%s over %v", nines(*r.Measured), time.Duration(r.MeasuredSeconds)*time.Second)
	}
	fmt.Printf(line, "availability", fmt.Sprintf("%s; the target is %s", measured, nines(r.Target)))
	fmt.Printf(line, "copies", fmt.Sprintf("%.1f an object, of which %.1f are online, and %d wanted", r.CopiesPerObject, r.OnlinePerObject, r.WantedCopies))
	fmt.Printf(line, "", fmt.Sprintf("%.2f are needed with the cloud up %s of the time, and a peer %s", r.ExactCopies, nines(r.Cloud), nines(r.Peers)))
	if r.PeerShare == nil {
		fmt.Printf(line, "reads", "none yet")
	} else {
		fmt.Printf(line, "reads", fmt.Sprintf("%s from peers (%s), and %s from the cloud", nines(*r.PeerShare), size.Format(r.PeerBytes), size.Format(r.CloudBytes)))
	}
	saved := "none yet"
	if r.SavedBytes > 0 {
		saved = fmt.Sprintf("%s, or %.2f at %g a GB", size.Format(r.SavedBytes), r.SavedCost, r.price)
	}
	if r.CopyingBytes > 0 {
		saved += fmt.Sprintf(", after %s fetched to make and check copies", size.Format(r.CopyingBytes))
	}
	fmt.Printf(line, "egress saved", saved)
}
