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
	"github.com/harmonium-fs/harmonium/internal/summary"
)

type cloudletReport struct{ summary.Cloudlet }

// nines writes a share with two digits after its nines, so that only all is 100%.
func nines(share float64) string {
	digits := 2
	if share < 1 {
		digits = min(max(2, int(-math.Log10(1-share)+1e-9)), 14)
	}
	return strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(100*share, 'f', digits, 64), "0"), ".") + "%"
}

func (r cloudletReport) sizing() string {
	return fmt.Sprintf("For %s, with the cloud up %s of the time and a peer %s, each object needs %.2f copies on peers, and is to have %d",
		nines(r.Target), nines(r.Cloud), nines(r.Peers), r.ExactCopies, r.WantedCopies)
}

func (r cloudletReport) shortfall() string {
	remedy := "Invite more, and run harmonium peer start --lend there, or lower --availability"
	if r.Lenders >= r.WantedCopies {
		remedy = fmt.Sprintf("An object has at most %d copies, so lower --availability", r.WantedCopies)
	}
	return fmt.Sprintf("%s cannot be reached with %s: %s can. %s", nines(r.Target), count(int64(r.Lenders), "lender"), nines(r.Attainable), remedy)
}

func (r cloudletReport) print() {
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

func (r cloudletReport) printOwn(line string) {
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
		saved = fmt.Sprintf("%s, or %.2f at %g a GB", size.Format(r.SavedBytes), r.SavedCost, r.Price)
	}
	if r.CopyingBytes > 0 {
		saved += fmt.Sprintf(", after %s fetched to make and check copies", size.Format(r.CopyingBytes))
	}
	fmt.Printf(line, "egress saved", saved)
}
