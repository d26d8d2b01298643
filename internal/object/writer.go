package object

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// uploadsAtOnce is how many finished packs may be on their way while the next is filled.
const uploadsAtOnce = 2

// ErrBatch wraps an error that has ended a writer, as opposed to one that concerns a single source.
var ErrBatch = errors.New("storing failed")

// A Writer adds blobs to a repo. They are durable once Commit has returned nil. After any error, all calls fail.
// It is not safe for concurrent use, and must end with Commit or Abort.
type Writer struct {
	*Checker
	// added says of each blob that this writer has been given whether it was as a node.
	added map[Hash]bool
	// small gathers small blobs, which compress far better together.
	small *encoding
	// queue holds the frames being compressed, in the order in which they go into packs.
	queue []*encoding

	filling *draft
	uploads []chan error
	err     error
}

type encoding struct {
	frame      *frame
	plain, out *[maxFrame]byte
	length     int

	done   chan struct{}
	stored []byte
	err    error
}

// A draft is a pack in memory.
type draft struct {
	name       string
	sealer     sealer
	data       []byte
	frames     []*frame
	indexBytes int
}

// NewWriter starts a batch of blobs.
func (r *Repo) NewWriter(ctx context.Context) *Writer {
	w := &Writer{Checker: r.NewChecker(ctx, Binding), added: map[Hash]bool{}}
	// Damage is not remembered across a restart, so an older frame is read back before a source is dropped for it.
	w.spares = func(f *frame) bool { return r.Far && f.seen.Load() }
	return w
}

// Estimate is an upper bound, or nearly, on the bytes that storing a blob would add.
func (w *Writer) Estimate(hash Hash, data []byte) int {
	if _, added := w.added[hash]; added || len(w.repo.places(hash)) > 0 {
		return 0
	}
	return w.repo.codec.estimate(data) + blobEntry
}

// Add stores a source, except for the blobs of which the repo has a sound copy.
func (w *Writer) Add(source Source) (Content, error) {
	content, err := split(source, func(hash Hash, data []byte, node bool) error {
		if _, err := w.find(hash, node); w.repo.elsewhere(w.ctx, err) {
			w.add(hash, data, node)
		} else if w.err == nil {
			w.err = err
		}
		return w.err
	})
	if w.err != nil {
		return content, fmt.Errorf("%w: %w", ErrBatch, w.err)
	}
	return content, err
}

func (w *Writer) add(hash Hash, data []byte, node bool) {
	if asNode, added := w.added[hash]; w.err != nil || added && (asNode || !node) {
		return
	}
	w.added[hash] = node
	entry := blob{hash: hash, length: uint32(len(data))}
	if node {
		w.append(&frame{codec: codecInline, blobs: []blob{entry}, inline: bytes.Clone(data)}, nil)
		return
	}
	alone := len(data) > ChunkSize/2
	e := w.small
	if alone || e == nil {
		e = &encoding{frame: &frame{}, plain: w.repo.codec.buffer()}
	}
	e.length += copy(e.plain[e.length:], data)
	e.frame.blobs = append(e.frame.blobs, entry)
	switch {
	case alone:
		w.submit(e)
	case e.length+len(e.frame.blobs)*blobEntry >= ChunkSize:
		w.small = nil
		w.submit(e)
	default:
		w.small = e
	}
}

func (w *Writer) submit(e *encoding) {
	e.out, e.done = w.repo.codec.buffer(), make(chan struct{})
	go func() {
		defer close(e.done)
		e.stored, e.err = w.repo.codec.encode(e.frame, e.plain[:e.length], e.out[:])
	}()
	w.queue = append(w.queue, e)
	w.drain(w.repo.workers)
}

// drain puts frames in the pack until at most keep are left in the queue.
func (w *Writer) drain(keep int) {
	for len(w.queue) > keep {
		e := w.queue[0]
		w.queue = w.queue[1:]
		<-e.done
		if w.err = cmp.Or(w.err, e.err); w.err == nil {
			w.append(e.frame, e.stored)
		}
		w.repo.codec.buffers.Put(e.plain)
		w.repo.codec.buffers.Put(e.out)
	}
}

func (r *Repo) newDraft() *draft {
	var random [16]byte
	_, _ = rand.Read(random[:]) // it cannot fail
	name := hex.EncodeToString(random[:]) + packSuffix
	if r.Sharing != nil {
		name = r.Sharing.Prefix() + name
	}
	d := &draft{name: name, sealer: newSealer(r.Key, name)}
	d.data = []byte(d.sealer.header())
	return d
}

func (w *Writer) append(f *frame, stored []byte) {
	if w.filling == nil {
		w.filling = w.repo.newDraft()
	}
	d := w.filling
	if start := len(d.data); f.codec != codecInline {
		if start > maxFrame {
			d.data = slices.Grow(d.data, packTarget-start)
		}
		d.data = d.sealer.seal(d.data, stored)
		f.stored, f.checksum = len(d.data)-start, checksum(d.data[start:])
	}
	d.frames, d.indexBytes = append(d.frames, f), d.indexBytes+frameEntry+len(f.blobs)*blobEntry+len(f.inline)
	if len(d.data)+d.indexBytes >= packTarget-maxFrame {
		w.publish()
	}
}

// publish sends the draft on its way.
func (w *Writer) publish() {
	d, done := w.filling, make(chan error, 1)
	w.filling = nil
	if w.await(uploadsAtOnce - 1); w.err != nil {
		return
	}
	w.uploads = append(w.uploads, done)
	go func() { done <- w.repo.upload(w.ctx, d) }()
}

// await returns when at most keep uploads are under way.
func (w *Writer) await(keep int) {
	for ; len(w.uploads) > keep; w.uploads = w.uploads[1:] {
		w.err = cmp.Or(w.err, <-w.uploads[0])
	}
}

func (r *Repo) upload(ctx context.Context, d *draft) error {
	index, start := encodeIndex(d.name, d.frames), len(d.data)
	p, err := parseIndex(d.name, index)
	if err != nil {
		return err
	}
	data := d.sealer.seal(d.data, index)
	data = binary.LittleEndian.AppendUint32(data, uint32(len(data)-start))
	info, err := r.put(ctx, d.name, data)
	if err != nil {
		return err
	}
	for _, f := range p.frames {
		f.seen.Store(true)
	}
	if p.diskBytes = info.DiskBytes; r.Guard != nil {
		defer r.Guard.Written(d.name, data)
	}
	if r.learn(p); r.mirrored() {
		r.Mirror.Written(ctx, d.name, data)
	}
	return nil
}

// put stores a pack, and checks its size.
func (r *Repo) put(ctx context.Context, name string, data []byte) (info objstore.Info, err error) {
	if err := r.Store.Put(ctx, r.path(name), data, nil); err != nil {
		return info, err
	}
	if info, err = r.Store.Stat(ctx, r.path(name)); err == nil && info.Size != int64(len(data)) {
		return info, fmt.Errorf("pack %s was stored with %d bytes in place of %d", name, info.Size, len(data))
	}
	return info, packError(name, err)
}

// Commit makes every blob durable.
func (w *Writer) Commit() error {
	defer w.Abort()
	if w.small != nil {
		w.submit(w.small)
		w.small = nil
	}
	if w.drain(0); w.filling != nil {
		w.publish()
	}
	w.await(0)
	return w.err
}

// Abort gives up what is not yet in a finished pack. Finished packs stay until Reclaim finds them dead.
func (w *Writer) Abort() {
	w.err = cmp.Or(w.err, os.ErrClosed)
	w.drain(0)
	w.await(0)
	w.filling = nil
}
