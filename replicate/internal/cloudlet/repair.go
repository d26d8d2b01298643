package cloudlet

import (
	"context"
	"errors"
	"math"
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
)

// A task is a copy that is being made. Its fields are under Node.repairing.
type task struct {
	*peerwire.Task
	data []byte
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
	e := *t.Entry
	for !n.holds(e) && len(t.Holders)+len(t.Clouds) > 0 {
		sources, size := &t.Holders, int(e.Size)+lend.TrailerBytes
		if len(t.Holders) == 0 {
			sources, size = &t.Clouds, int(e.Size)
		}
		source, length := (*sources)[0], n.allowance(min(size-len(t.data), mostPiece))
		if length == 0 {
			return false
		}
		piece := &peerwire.Piece{Entry: t.Entry, Offset: int64(len(t.data)), Length: int32(length), FromCloud: len(t.Holders) == 0}
		reply, err := n.ask(ctx, source, &peerwire.Question{Piece: piece})
		if ctx.Err() != nil || err == nil && len(reply.Data) == 0 {
			return false
		} else if err != nil || len(reply.Data) > length {
			if *sources = (*sources)[1:]; len(*sources) == 0 {
				t.data = nil // only a holder's trailer could vouch for what holders have sent
			}
			continue
		}
		n.spend(len(reply.Data))
		n.locked(func() { n.repaired += int64(len(reply.Data)) })
		if t.data = append(t.data, reply.Data...); len(t.data) < size {
			continue
		} else if piece.FromCloud {
			t.data = lend.WithTrailer(e.Name, t.data)
		}
		if lend.Intact(e.Name, t.data) {
			_ = n.Take(e.Owner, e.Name, t.data)
			return true
		}
		_, _ = n.ask(ctx, source, &peerwire.Question{Doubt: t.Entry})
		*sources, t.data = (*sources)[1:], nil
	}
	return true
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
		_ = n.recheck(*p.Entry, false) // the next scan would see it too
	}
	return &peerwire.Reply{Data: data}, err
}
