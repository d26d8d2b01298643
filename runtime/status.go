package runtime

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Status implements wire.Runtime.
func (v *volume) Status(ctx context.Context) (*wire.Status, error) {
	if v.follow(); v.work.TryLock() {
		v.applySettings("")
		v.work.Unlock()
	}
	v.probeRemotes(ctx, time.Second, true)
	if err := v.flush(ctx, false); err != nil {
		return nil, rpc.Fail(err)
	}
	v.countStranded()
	return v.status(ctx)
}

func (v *volume) status(ctx context.Context) (*wire.Status, error) {
	remotes := v.remoteStatus()
	backlog, err := rpc.Call(ctx, v.shim, func(shim wire.Shim) (*wire.Backlog, error) { return shim.Backlog(ctx) })
	if err == nil {
		err = v.flush(ctx, false)
	}
	if err != nil {
		return nil, rpc.Fail(err)
	}
	backlog.Attention = append(backlog.Attention, v.replication.Attention()...)
	v.measure()
	v.mu.Lock()
	defer v.mu.Unlock()
	s := &wire.Status{
		Hard: v.config.Hard, Policy: v.config.Policy, FootprintBytes: v.footprint(), ObjectBytes: v.local.Bytes(),
		States: map[wire.State]*wire.Tally{}, Held: map[wire.Reason]*wire.Tally{},
		ExcessBytes: max(0, v.footprint()-v.ceiling()), Exhausted: (v.exhausted() || v.heldByShim()) && !backlog.Busy, Complete: v.complete && v.sharing.known(),
		LentBytes: v.replication.LentBytes(), Remotes: remotes, Attention: append(v.attention(remotes), backlog.Attention...), RuntimePid: int32(os.Getpid()), ShimPid: v.shimPID, ContractibleBytes: v.items.held[0].DiskBytes,
	}
	s.Healing = v.healing()
	if s.Advice = v.advice(); v.sharing.socket != "" {
		s.Share = new(v.sharing.answer)
	}
	if quota, ok := v.config.Quota.Bytes(v.diskBytes); ok {
		s.QuotaBytes = &quota
	}
	if minFree, ok := v.config.MinFree.Bytes(v.diskBytes); ok {
		s.MinFreeBytes = &minFree
	}
	for state, tally := range v.items.states {
		s.States[state] = &tally
	}
	s.Retained = cmp.Or(s.States[stateRetained], &wire.Tally{})
	delete(s.States, stateRetained)
	for reason, tally := range v.items.held {
		if reason != 0 && tally.Items > 0 {
			s.Held[reason] = &tally
		}
	}
	return s, nil
}

// attention needs mu.
func (v *volume) attention(remotes []*wire.RemoteStatus) []string {
	var lines []string
	for _, r := range remotes {
		if r.Problem != nil {
			lines = append(lines, *r.Problem)
		}
	}
	for _, kind := range slices.Sorted(maps.Keys(v.troubles)) {
		lines = append(lines, fmt.Sprintf("%s failed: %v", kind, v.troubles[kind]))
	}
	keepers := []keeping.Keeper{v.local}
	for _, r := range v.remotes {
		keepers = append(keepers, r)
	}
	for _, k := range keepers {
		for _, problem := range k.Problems() {
			lines = append(lines, fmt.Sprintf("%s: %v; harmonium fsck names any file that it affects", k.Name(), problem))
		}
	}
	if v.unreadable != nil {
		lines = append(lines, *v.unreadable)
	}
	if last := v.guard.state().Last; last != nil && last.Unrepaired > 0 {
		lines = append(lines, fmt.Sprintf("the last scrub found damage that it could not repair: %d; harmonium scrub names it. Restore, overwrite or delete those files", last.Unrepaired))
	}
	var unreadable, stuck int
	var example string
	for it := range v.items.setbacks {
		if failed := it.setback.reason == wire.Reason_FAILED; failed && it.setback.reading {
			unreadable++
		} else if failed || it.setback.reason == wire.Reason_DAMAGED {
			stuck, example = stuck+1, it.setback.message
		}
	}
	if absent := len(v.items.absent); absent > 0 {
		lines = append(lines, fmt.Sprintf("pinned items that are not resident yet: %d; they are expanded as room allows", absent))
	}
	if missing := v.items.missing(); missing > 0 {
		lines = append(lines, missingError(missing).Error())
	}
	if v.stranded.items > unreadable {
		lines = append(lines, fmt.Sprintf("contracted files with no whole copy: %d; harmonium fsck names them. For each, %s", v.stranded.items, v.stranded.remedy))
	} else if unreadable > 0 {
		lines = append(lines, fmt.Sprintf("items that could not be expanded: %d; harmonium fsck names them", unreadable))
	}
	if stuck > 0 {
		lines = append(lines, fmt.Sprintf("items that could not be contracted: %d, one because %s", stuck, example))
	}
	return lines
}

// Settle implements wire.Runtime.
func (v *volume) Settle(ctx context.Context, milliseconds int32) (*wire.Status, error) {
	v.probeRemotes(ctx, time.Second, false)
	deadline := time.Now().Add(time.Duration(milliseconds) * time.Millisecond)
	v.mu.Lock()
	v.settlers++
	v.mu.Unlock()
	defer func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.settlers--
	}()
	// Twice running, even past the deadline: a file that seems open may only be waiting for its release, and a
	// database's garbage for its compaction.
	for stuck := 0; ; time.Sleep(20 * time.Millisecond) {
		wake.Signal(v.urge)
		s, err := v.status(ctx)
		if err != nil || s.Complete && s.ExcessBytes == 0 {
			return s, err
		}
		if stuck++; !s.Exhausted {
			stuck = 0
		}
		if stuck == 2 || stuck == 0 && time.Now().After(deadline) {
			return s, nil
		}
	}
}

// Moved implements wire.Runtime.
func (v *volume) Moved(context.Context) (int64, error) { return v.moved.Load(), nil }
