package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Fetch implements wire.Runtime. It needs nothing from the inventory, so it works before the shim has reported.
func (v *volume) Fetch(ctx context.Context, ranges []*wire.Range) ([]*wire.Span, error) {
	window, err := rpc.Window(ctx, wire.WINDOW_BYTES)
	if err != nil {
		return nil, err
	}
	reads := make([]*object.Read, len(ranges))
	for i, r := range ranges {
		content := object.Content{Size: r.Size}
		if copy(content.Hash[:], r.Hash) != len(content.Hash) || r.Length <= 0 ||
			int(r.Length) != content.ChunkLength(r.Offset) || int(r.Length) > len(window) {
			return nil, rpc.Failf("range %d is not one chunk of some content, or does not fit in the window", i)
		}
		reads[i], window = &object.Read{Content: content, Offset: r.Offset, Dst: window[:r.Length]}, window[r.Length:]
	}
	began := time.Now()
	v.read(ctx, reads)
	v.activity.fetched(reads, time.Since(began))
	if !slices.ContainsFunc(reads, func(read *object.Read) bool { return read.Err != nil }) {
		v.timeFetch(ranges, time.Since(began))
	}
	spans := make([]*wire.Span, len(ranges))
	for i, read := range reads {
		if spans[i] = (&wire.Span{Zeros: read.Zeros}); read.Err != nil {
			r := refusal(ranges[i].Item, read.Err)
			if spans[i].Error = &r.Message; !ranges[i].Speculative || r.Reason == wire.Reason_UNREACHABLE {
				v.recordUnreadable(r)
			}
		}
	}
	return spans, nil
}

// read regenerates each chunk from the first keeper that can. It waits for a remote whose outage has only just begun,
// and ends a little before the shim gives up.
func (v *volume) read(ctx context.Context, reads []*object.Read) {
	deadline := time.Now().Add(v.readTimeout() * 9 / 10)
	for _, read := range reads {
		v.moved.Add(int64(len(read.Dst)))
	}
	for {
		causes := v.readOnce(ctx, v.readers(v.holders()), reads, deadline)
		reads = slices.DeleteFunc(slices.Clone(reads), func(read *object.Read) bool {
			if read.Err == nil {
				return true
			}
			read.Err = v.unreadableBecause(causes[read])
			return !slices.ContainsFunc(causes[read], func(cause error) bool {
				unreachable, ok := errors.AsType[*keeping.Unreachable](cause)
				return ok && time.Now().Before(unreachable.Until) || errors.Is(cause, context.Canceled)
			})
		})
		const pause = 50 * time.Millisecond
		if len(reads) == 0 || ctx.Err() != nil || time.Until(deadline) < 2*pause {
			return
		}
		time.Sleep(pause)
	}
}

// readOnce asks each keeper in turn, and gives each remote an equal share of the time that is left.
// It returns what each keeper said against each read.
func (v *volume) readOnce(ctx context.Context, keepers []replication.Reader, reads []*object.Read, deadline time.Time) map[*object.Read][]error {
	for _, read := range reads {
		read.Err = object.ErrAbsent
	}
	wants := func(k replication.Reader) []*object.Read {
		return slices.DeleteFunc(slices.Clone(reads), func(read *object.Read) bool { return read.Err == nil || !k.Knows(read.Content) })
	}
	causes := map[*object.Read][]error{}
	for ; len(keepers) > 0; keepers = keepers[1:] {
		k, asked := keepers[0], wants(keepers[0])
		if len(asked) == 0 {
			continue
		}
		if k == replication.Reader(v.local) {
			k.Read(ctx, asked)
		} else {
			candidates := slices.DeleteFunc(slices.Clone(keepers), func(k replication.Reader) bool { return len(wants(k)) == 0 })
			share, cancel := context.WithTimeout(ctx, time.Until(deadline)/time.Duration(max(1, len(candidates))))
			k.Read(share, asked)
			cancel()
		}
		for _, read := range asked {
			if read.Err != nil {
				causes[read] = append(causes[read], blame(k, read.Err))
			}
		}
	}
	return causes
}

// blame makes sure that an error names its keeper.
func blame(k replication.Reader, err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return &keeping.Unreachable{Message: k.Name() + " is too slow for read_timeout"}
	}
	if _, named := errors.AsType[*keeping.Unreachable](err); named {
		return err
	}
	return fmt.Errorf("%s: %w", k.Name(), err)
}

// unreadableBecause picks, of what the keepers said, what the user had best act on.
func (v *volume) unreadableBecause(causes []error) error {
	cause := object.ErrAbsent
	for _, other := range causes {
		if _, unreachable := errors.AsType[*keeping.Unreachable](other); unreachable {
			return other
		}
		if errors.Is(cause, object.ErrAbsent) {
			cause = other
		}
	}
	if !errors.Is(cause, object.ErrDamaged) {
		return cause
	}
	for _, r := range v.openRemotes() {
		r.RelearnSoon()
	}
	return fmt.Errorf("%w; %s", cause, v.remedy())
}

func (v *volume) recordUnreadable(r *wire.Refusal) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.lastUnreadable != r.Message {
		v.lastUnreadable = r.Message
		v.log.Error("an item cannot be regenerated", "item", r.Item, "cause", r.Message)
	}
	v.activity.note(wire.Event{Happening: wire.Happening_FAILED, Item: r.Item, Message: r.Message})
	v.items.setBack(r, true)
}
