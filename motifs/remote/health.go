package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
)

func (l *line) health() keeping.Health {
	l.mu.Lock()
	defer l.mu.Unlock()
	var h keeping.Health
	if l.down != nil {
		h.Reading = l.down
	}
	h.Connecting = !l.ready && l.down == nil && l.unready == nil
	switch {
	case h.Connecting:
		h.Writing = &keeping.Unreachable{Message: fmt.Sprintf("remote %q has not answered yet", l.name), Until: time.Now().Add(l.stall)}
	case l.down != nil || !l.ready:
		h.Writing = cmp.Or(h.Reading, l.unready)
	case time.Now().Before(l.refusalEnds):
		h.Writing = l.refusal
	}
	return h
}

func (l *line) isSynced() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.synced
}

func (l *line) markSynced() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.synced = true
}

// unsynced is the error for content that the remote may have, but has not told of yet.
func (l *line) unsynced() error {
	return cmp.Or[error](l.health().Writing, &keeping.Unreachable{Message: fmt.Sprintf("remote %q has only just answered", l.name), Until: time.Now().Add(l.stall)})
}

// doubt asks for the site to be listed again.
func (l *line) doubt() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.doubted {
		l.doubted = true
		l.ask()
	}
}

// beginRound takes the doubt, if it may act on it.
func (l *line) beginRound(maySync bool) (round chan struct{}, doubted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	round, l.nextRound = l.nextRound, make(chan struct{})
	if doubted = l.doubted && maySync; doubted {
		l.doubted = false
	}
	return round, doubted
}

func (l *line) endRound(round chan struct{}, err error, doubted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, worded := errors.AsType[*keeping.Unreachable](err); err != nil && !worded {
		err = &keeping.Unreachable{Message: fmt.Sprintf("remote %q cannot be written to: %v", l.name, err)}
	}
	l.ready, l.unready, l.doubted = err == nil, err, l.doubted || doubted && err != nil
	close(round)
}

func (l *line) needsRound() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.down != nil || !l.ready || l.doubted
}

// probe waits for a round of contact that begins after the call.
func (l *line) probe(ctx context.Context) {
	l.mu.Lock()
	round := l.nextRound
	l.ask()
	l.mu.Unlock()
	select {
	case <-round:
	case <-ctx.Done():
	}
}

// awaitRecovery gives a line that is down a moment to come up, so that a read just after a remote's return succeeds.
func (l *line) awaitRecovery(ctx context.Context) {
	if l.health().Reading != nil {
		ctx, cancel := context.WithTimeout(ctx, recoveryWait)
		defer cancel()
		l.probe(ctx)
	}
}
