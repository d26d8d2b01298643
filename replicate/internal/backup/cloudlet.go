package backup

import (
	"context"
	"errors"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A cloudlet's remote has a backup whether or not backups are on. That is how each file comes to have its master copy.

// Fellows are the cloudlets of other members at the same place.
type Fellows interface {
	// Leave reports whether a file is left to one of them.
	Leave(name string, content object.Content) bool
	// Edition changes when that may have.
	Edition() int64
}

func toRemotes(settings config.Config) bool {
	return settings.Backup != nil && settings.Backup.ToRemotes
}

// delay is how long changes gather for a destination that has backups.
func delay(settings config.Config, d *destination) time.Duration {
	if settings.IsCloudlet(d.Name) {
		return settings.Cloudlet.Delay
	} else if settings.Backup != nil {
		return settings.Backup.Delay
	}
	return 0
}

// isShared reports whether a destination has a backup only for its cloudlet, and so need not have what a fellow has.
func isShared(settings config.Config, d *destination) bool {
	return settings.IsCloudlet(d.Name) && !toRemotes(settings)
}

// isLeft is never so of what the destination has, or two fellows could each leave a file to the other.
func (r *round) isLeft(node *wire.Node) bool {
	if !r.shared || !isKept(node) || node.Hash == nil {
		return false
	}
	content := object.ContentOf(node.Hash, node.Size)
	return !r.d.Holds(content) && r.fellows.Leave(string(node.Name), content)
}

// Doubt has the next round at a destination find out anew what is there.
func (b *Backups) Doubt(place string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, d := range b.destinations {
		if d.Name == place {
			d.doubted.Store(true)
		}
	}
}

// Upload backs up what has changed to one destination. What goes wrong there shows in Status.
func (b *Backups) Upload(ctx context.Context, place string) error {
	return b.inTurn(ctx, "upload", func(ctx context.Context) error {
		d := b.destinationAt(place)
		if b.memory.Recovery.isRestoring() {
			return errRestoring
		} else if d == nil {
			return errors.New("the remote is not open; see harmonium status")
		}
		b.backUp(ctx, d, demanded)
		b.tend(ctx, d)
		return nil
	})
}
