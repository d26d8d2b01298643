package object

import (
	"encoding/binary"
	"os"

	"github.com/harmonium-fs/harmonium/internal/disk"
)

// A Writer adds blobs to a repo. They are durable once Commit has returned nil. After any error, all calls fail.
// It is not safe for concurrent use, and must end with Commit or Abort.
type Writer struct {
	*Checker
	added map[Hash]struct{}
	// small gathers small blobs, which compress far better together.
	small *encoding
	// queue holds the frames being compressed, in the order in which they go into packs.
	queue []*encoding

	file    *os.File
	frames  []*frame
	written int64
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

// NewWriter starts a batch of blobs.
func (r *Repo) NewWriter() *Writer {
	return &Writer{Checker: r.NewChecker(false), added: map[Hash]struct{}{}}
}

// Added reports whether this writer has been given the blob.
func (w *Writer) Added(hash Hash) bool {
	_, ok := w.added[hash]
	return ok
}

// Put adds a blob, unless the repo has a copy that reads back sound.
func (w *Writer) Put(hash Hash, data []byte) error {
	if _, err := w.find(hash); err == nil {
		return w.err
	}
	return w.add(hash, data)
}

func (w *Writer) add(hash Hash, data []byte) error {
	if w.err != nil || w.Added(hash) {
		return w.err
	}
	w.added[hash] = struct{}{}
	alone := len(data) > ChunkSize/2
	e := w.small
	if alone || e == nil {
		e = &encoding{frame: &frame{}, plain: w.repo.codec.buffer()}
	}
	e.length += copy(e.plain[e.length:], data)
	e.frame.blobs = append(e.frame.blobs, blob{hash: hash, length: uint32(len(data))})
	switch {
	case alone:
		w.submit(e)
	case e.length+len(e.frame.blobs)*blobEntry >= ChunkSize:
		w.small = nil
		w.submit(e)
	default:
		w.small = e
	}
	return w.err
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

// drain writes frames until at most keep are left in the queue.
func (w *Writer) drain(keep int) {
	for len(w.queue) > keep {
		e := w.queue[0]
		w.queue = w.queue[1:]
		<-e.done
		if w.err == nil {
			w.err = e.err
		}
		if w.err == nil {
			w.err = w.append(e.frame, e.stored)
		}
		w.repo.codec.buffers.Put(e.plain)
		w.repo.codec.buffers.Put(e.out)
	}
}

func (w *Writer) append(f *frame, stored []byte) (err error) {
	if w.file == nil {
		if w.file, err = os.CreateTemp(w.repo.dir, tempPattern); err != nil {
			return err
		}
		if _, err := w.file.WriteString(packHeader); err != nil {
			return err
		}
	}
	if _, err := w.file.Write(stored); err != nil {
		return err
	}
	w.frames = append(w.frames, f)
	if w.written += int64(len(stored) + frameEntry + len(f.blobs)*blobEntry); w.written >= packTarget-maxFrame {
		return w.publish()
	}
	return nil
}

func (w *Writer) publish() error {
	index := encodeIndex(w.frames)
	p, err := parseIndex(packName(index), index)
	if err != nil {
		return err
	}
	if _, err := w.file.Write(binary.LittleEndian.AppendUint32(index, uint32(len(index)))); err != nil {
		return err
	}
	file := w.file
	w.file, w.frames, w.written = nil, nil, 0
	if err := disk.Publish(file, w.repo.path(p.name)); err != nil {
		return err
	}
	info, err := os.Stat(w.repo.path(p.name))
	if err != nil {
		return err
	}
	p.diskBytes = disk.Allocated(info)
	w.repo.indexes.Put(p.name, index)
	w.repo.mu.Lock()
	defer w.repo.mu.Unlock()
	w.repo.add(p)
	return nil
}

// Err returns the error that has ended the writer, if any.
func (w *Writer) Err() error { return w.err }

// Commit makes every blob durable.
func (w *Writer) Commit() error {
	defer w.Abort()
	if w.small != nil {
		w.submit(w.small)
		w.small = nil
	}
	w.drain(0)
	if w.err == nil && w.file != nil {
		w.err = w.publish()
	}
	return w.err
}

// Abort gives up what is not yet in a finished pack. Finished packs stay until Reclaim finds them dead.
func (w *Writer) Abort() {
	if w.err == nil {
		w.err = os.ErrClosed
	}
	w.drain(0)
	if w.file != nil {
		disk.Discard(w.file)
		w.file = nil
	}
}
