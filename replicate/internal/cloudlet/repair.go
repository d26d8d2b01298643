package cloudlet

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	// A member takes on tasks for queueFor at its limit, and up to so many.
	queueFor  = 10 * time.Minute
	mostTasks = 256
	mostPiece = 1 << 20
	// stuckAfter is how long a task waits for sources that are at their limit.
	stuckAfter = 2 * time.Hour
)

// A task is a copy that is being made. Its fields are under Node.repairing.
type task struct {
	*peerwire.Task
	// sources are left to try, and givers have sent some of data, the last of it at movedAt.
	sources, givers []ID
	data            []byte
	movedAt         moment
}

// allowance is how many of so many bytes the repair limit lets through now.
func (n *Node) allowance(bytes int) int {
	now, limit := n.Now(), min(n.RepairLimit(), 1<<40)
	if n.limiter.Limit() != rate.Limit(limit) || n.limiter.Burst() == 0 {
		n.limiter.SetLimitAt(now, rate.Limit(limit))
		n.limiter.SetBurstAt(now, int(math.Ceil(min(limit*n.Tick.Seconds(), 1<<30))))
	}
	return max(0, min(bytes, int(n.limiter.TokensAt(now))))
}

func (n *Node) spend(bytes int) { n.limiter.ReserveN(n.Now(), bytes) }

// Repair works on the member's tasks as far as the limits allow, and reports whether any is left.
func (n *Node) Repair(ctx context.Context) (more bool) {
	n.repairing.Lock()
	defer n.repairing.Unlock()
	for ctx.Err() == nil {
		var t *task
		if n.locked(func() {
			if len(n.tasks) > 0 {
				t = n.tasks[0]
			}
		}); t == nil {
			return false
		}
		if !n.advance(ctx, t) {
			return true
		}
		n.locked(func() {
			if len(n.tasks) > 0 && n.tasks[0] == t {
				n.tasks = n.tasks[1:]
			}
		})
	}
	return true
}

// advance reports whether the task has ended. If that is in failure, its master gives it out again.
func (n *Node) advance(ctx context.Context, t *task) (ended bool) {
	e, fromCloud, size := *t.Entry, len(t.Holders) == 0, int(t.Entry.Size)+lend.TrailerBytes
	if fromCloud {
		size = int(e.Size)
	}
	if t.movedAt == 0 {
		t.sources, t.movedAt = slices.Concat(t.Holders, t.Clouds), n.now()
	}
	for busy := 0; !n.holds(e) && len(t.sources) > 0 && (n.now()-t.movedAt).Abs() < stuckAfter; {
		source, length := t.sources[0], n.allowance(min(size-len(t.data), mostPiece))
		if length == 0 || busy >= len(t.sources) {
			return false
		}
		reply, err := n.ask(ctx, source, &peerwire.Question{Piece: &peerwire.Piece{Entry: &e, Offset: int64(len(t.data)), Length: int32(length), FromCloud: fromCloud}})
		switch {
		case ctx.Err() != nil:
			return false
		case err != nil || len(reply.Data) > length:
			t.sources = t.sources[1:]
			continue
		case len(reply.Data) == 0:
			t.sources, busy = append(t.sources[1:], source), busy+1
			continue
		}
		n.spend(len(reply.Data))
		n.locked(func() { n.repaired += int64(len(reply.Data)) })
		if t.data, t.movedAt = append(t.data, reply.Data...), n.now(); !slices.Contains(t.givers, source) {
			t.givers = append(t.givers, source)
		}
		if len(t.data) == size {
			n.finish(ctx, t, fromCloud)
			break
		}
	}
	return true
}

func (n *Node) finish(ctx context.Context, t *task, fromCloud bool) {
	if fromCloud {
		t.data = lend.WithTrailer(t.Entry.Name, t.data)
	}
	if lend.Intact(t.Entry.Name, t.data) {
		_ = n.Take(t.Entry.Owner, t.Entry.Name, t.data) // a refusal ends the task too
		return
	}
	for _, giver := range t.givers {
		_, _ = n.ask(ctx, giver, &peerwire.Question{Doubt: t.Entry}) // at worst it is tried in vain again
	}
}

// Repaired is the bytes that it has received for tasks.
func (n *Node) Repaired() (bytes int64) {
	n.locked(func() { bytes = n.repaired })
	return bytes
}

func (n *Node) givePiece(ctx context.Context, p *peerwire.Piece) (*peerwire.Reply, error) {
	if p.Offset < 0 || p.Length <= 0 || p.Length > mostPiece || p.Offset > p.Entry.Size+lend.TrailerBytes-int64(p.Length) {
		return nil, errQuestion
	} else if !p.FromCloud && !n.holds(*p.Entry) {
		return nil, objstore.ErrNotFound
	}
	data := make([]byte, n.allowance(int(p.Length)))
	if n.spend(len(data)); len(data) == 0 {
		return &peerwire.Reply{}, nil
	} else if p.FromCloud {
		return &peerwire.Reply{Data: data}, n.Cloud(ctx, *p.Entry, p.Offset, data)
	}
	err := n.Shelf.Get(*p.Entry, p.Offset, data)
	if errors.Is(err, objstore.ErrNotFound) || errors.Is(err, objstore.ErrShort) {
		_, _ = n.recheck(*p.Entry, false) // the next scan would see it too
	}
	return &peerwire.Reply{Data: data}, err
}
