package test

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// The soak's ledger knows what programs were told, and nothing of the product. It checks promises 1 to 4.
type soakLedger struct {
	t *testing.T
	// derived maps each device's derived files to their inputs.
	derived map[*station]map[string]*leaf

	mu sync.Mutex
	// written has the digest of every content that a file was to have, and seen where another writer's was read.
	written map[string]bool
	seen    map[string]string
	counts  map[string]int
}

// A book is the account of one directory. Its first leaf is the input of derived files, and is never deleted.
type book struct {
	dir    string
	writer *station
	leaves []*leaf
}

// A leaf is the account of one name. Once it is unsure, the name is left alone until the audit.
type leaf struct {
	account
	name string
	// looks has what each device has shown of this version.
	looks map[*station]look
	// heir is where a rename that may or may not have happened takes the content.
	heir *leaf
	// past is for the report of a failure.
	past []string
}

// A look is what programs can tell of a file. The first part is the same on every device.
type look struct {
	common struct {
		size, mtime int64
		mode        uint32
		label       string
	}
	inode, links uint64
	ctime        int64
	uid, gid     uint32
}

func (p *leaf) note(what ...any) {
	p.past = append(p.past[max(0, len(p.past)-7):], time.Now().Format("\n15:04:05.000 ")+strings.TrimSpace(fmt.Sprintln(what...)))
}

func lookAt(path string) (l look, err error) {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return l, err
	}
	label := make([]byte, 64)
	n, err := unix.Getxattr(path, "user.label", label)
	if errors.Is(err, unix.ENODATA) {
		err = nil
	}
	l = look{inode: st.Ino, links: uint64(st.Nlink), ctime: st.Ctim.Nano(), uid: st.Uid, gid: st.Gid} //nolint:unconvert // not on arm64
	l.common.size, l.common.mtime, l.common.mode, l.common.label = st.Size, st.Mtim.Nano(), st.Mode, string(label[:max(n, 0)])
	return l, err
}

func newSoakLedger(t *testing.T) *soakLedger {
	return &soakLedger{t: t, derived: map[*station]map[string]*leaf{}, written: map[string]bool{}, seen: map[string]string{}, counts: map[string]int{}}
}

func (l *soakLedger) count(what string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.counts[what]++
}

func (l *soakLedger) allow(data []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.written[digest(data)] = true
}

func (l *soakLedger) newBook(st *station, dir string) *book {
	b := &book{dir: dir, writer: st}
	for i, name := range []string{"input.txt", "1.txt", "2.jpg", "3.jpg", "4.key", "5.iso", "sub/6.txt", "sub/7.jpg", "sub/8.bin"} {
		p := &leaf{name: filepath.Join(dir, name), looks: map[*station]look{}}
		if b.leaves = append(b.leaves, p); st.sees(p) {
			p.durable = contentFor(rand.New(rand.NewPCG(uint64(i), uint64(len(l.written)))), p)
			l.allow(p.durable)
			st.write(p.name, p.durable)
		}
	}
	return b
}

func (st *station) sees(p *leaf) bool { return filepath.Ext(p.name) != st.hidden }

// most is about how large the file may be. The policies tie some files to the devices, which have little room.
func (p *leaf) most() int {
	return cmp.Or(map[string]int{".key": 100 * kib, ".jpg": 200 * kib}[filepath.Ext(p.name)], 2*mib)
}

func contentFor(r *rand.Rand, p *leaf) []byte {
	length := 1 + r.IntN(min(p.most(), 1<<[]int{10, 15, 20, 21, 21}[r.IntN(5)]))
	if filepath.Ext(p.name) == ".txt" {
		return text(r.Uint64(), length)
	}
	return noise(r.Uint64(), length)
}

func (l *soakLedger) derive(st *station, name string, from *book) {
	if l.derived[st] == nil {
		l.derived[st] = map[string]*leaf{}
	}
	l.derived[st][name] = from.leaves[0]
	harmonium(l.t, "derive", st.path(name), "--", "base64", "-w0", st.path(from.leaves[0].name))
}

// excusable reports whether a fault may cause an error.
func excusable(err error) bool {
	return slices.ContainsFunc([]error{unix.EIO, unix.ENOSPC, unix.ENOTCONN, unix.ECONNABORTED}, func(e error) bool { return errors.Is(err, e) })
}

func (l *soakLedger) excuse(st *station, err error) {
	if l.count("failed"); !excusable(err) && !st.dying.Load() {
		l.t.Errorf("seed %d: on %s: %v", *seed, st.name, err)
	}
}

// act has a directory's writer do one thing in it.
func (l *soakLedger) act(r *rand.Rand, b *book) {
	st, p, to := b.writer, b.leaves[r.IntN(len(b.leaves))], b.leaves[1+r.IntN(len(b.leaves)-1)]
	if p.unsure || !st.sees(p) {
		return
	}
	path, data, changed := st.path(p.name), contentFor(r, p), []*leaf{p}
	intend := func(p *leaf, how string, data []byte) {
		p.note(how, "on", st.name, "to", digest(data))
		p.pending, p.unsure = data, true
		clear(p.looks)
		l.allow(data)
	}
	var err error
	switch choice := r.IntN(12); {
	case p.durable == nil || choice < 2:
		intend(p, "replaced", data)
		draft := fmt.Sprint(path, ".", r.Uint32(), ".draft")
		if err = writeSynced(draft, os.O_CREATE|os.O_EXCL, data, 0, unix.Fsync); err == nil {
			err = os.Rename(draft, path)
		}
	case choice < 4:
		offset := r.IntN(min(len(p.durable), p.most()) + 1)
		data = data[:min(len(data), 64*kib)]
		intend(p, "overwritten", slices.Concat(p.durable[:offset], data, p.durable[min(len(p.durable), offset+len(data)):]))
		p.torn = true
		err = writeSynced(path, 0, data, offset, unix.Fsync)
	case choice < 5:
		intend(p, "labelled", p.durable)
		err = cmp.Or(os.Chmod(path, 0o600|fs.FileMode(r.IntN(2))*0o44), unix.Setxattr(path, "user.label", fmt.Append(nil, r.Uint32()), 0), syncPath(path))
	case choice < 6 && p != b.leaves[0]:
		intend(p, "deleted", nil)
		err = os.Remove(path)
	case choice < 8 && p != b.leaves[0] && p != to && !to.unsure && st.sees(to) && len(p.durable) <= to.most():
		intend(to, "renamed over", p.durable)
		intend(p, "renamed", nil)
		p.heir, changed = to, append(changed, to)
		err = os.Rename(path, st.path(to.name))
	default:
		if err = l.check(st, p); err == nil && p == b.leaves[0] && b == st.own {
			err = l.checkDerived(st, "own/local.b64")
		}
		if err != nil {
			l.excuse(st, err)
		}
		return
	}
	if err = cmp.Or(err, syncPath(filepath.Dir(path)), syncPath(filepath.Dir(st.path(to.name)))); err != nil {
		p.note(err)
		l.excuse(st, err)
		return
	}
	after, err := lookAt(st.path(changed[len(changed)-1].name))
	if st.dying.Load() {
		return
	}
	for _, p := range changed {
		if p.account, p.heir = (account{durable: p.pending}), nil; p.durable != nil && err == nil {
			p.looks[st] = after
		}
	}
	l.count("synced")
}

// contentOf gives nil for no file.
func contentOf(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// check fails the test if a device shows anything but what was written. It returns an error if it could not tell.
func (l *soakLedger) check(st *station, p *leaf) error {
	got, err := contentOf(st.path(p.name))
	switch {
	case err != nil:
		return err
	case !p.allows(got):
		l.t.Errorf("seed %d: %s on %s has %s, and not %s %s", *seed, p.name, st.name, digest(got), digest(p.durable), p.past)
	case got != nil:
		now, err := lookAt(st.path(p.name))
		if err != nil {
			return err
		} else if before, known := p.looks[st]; known && now != before {
			l.t.Errorf("seed %d: %s on %s was\n%+v, and is\n%+v %s", *seed, p.name, st.name, before, now, p.past)
		}
		p.looks[st] = now
	}
	l.count("checked")
	return nil
}

func (l *soakLedger) checkDerived(st *station, name string) error {
	got, err := os.ReadFile(st.path(name))
	if want := base64.StdEncoding.AppendEncode(nil, l.derived[st][name].durable); err == nil && !bytes.Equal(got, want) {
		l.t.Errorf("seed %d: %s on %s has %s, and not %s", *seed, name, st.name, digest(got), digest(want))
	}
	return err
}

// glance reads a file that another device may be writing. Any version will do, but no mixture.
func (l *soakLedger) glance(r *rand.Rand, st *station, b *book) {
	if err := l.see(st, b.leaves[r.IntN(len(b.leaves))].name); err != nil {
		l.excuse(st, err)
	}
}

func (l *soakLedger) see(st *station, name string) error {
	got, err := contentOf(st.path(name))
	if err == nil && got != nil {
		l.count("glanced")
		l.mu.Lock()
		defer l.mu.Unlock()
		l.seen[digest(got)] = name + " on " + st.name
	}
	return err
}

// auditGlances comes after the audits, which tell what torn writes have left.
func (l *soakLedger) auditGlances() {
	for content, where := range l.seen {
		if !l.written[content] {
			l.t.Errorf("seed %d: %s read as %s, which nobody wrote", *seed, where, content)
		}
	}
	clear(l.seen)
}

// settle takes what has come of the unsure operations as the new start.
func (l *soakLedger) settle(b *book, insist func(func() error)) {
	found := map[*leaf][]byte{}
	for _, p := range b.leaves {
		if p.unsure {
			insist(func() (err error) { found[p], err = contentOf(b.writer.path(p.name)); return err })
		}
	}
	for p, got := range found {
		if !p.allows(got) || p.heir != nil && got == nil && !bytes.Equal(found[p.heir], p.durable) {
			l.t.Errorf("seed %d: %s on %s has %s; synced was %s, and under way %s %s", *seed, p.name, b.writer.name, digest(got), digest(p.durable), digest(p.pending), p.past)
		}
		p.account, p.heir = account{durable: got}, nil
		l.allow(got)
		l.count("settled")
	}
}

// audit reads a directory on each device that has it, once no fault is in force and they are level.
func (l *soakLedger) audit(b *book, stations []*station, insist func(func() error)) {
	l.settle(b, insist)
	for _, st := range stations {
		states := st.states()
		for _, p := range b.leaves {
			if states[p.name] == "contracted" {
				l.count("contracted at an audit")
			}
			if st.sees(p) || b == st.own {
				insist(func() error { return l.check(st, p) })
			}
		}
	}
	for _, p := range b.leaves {
		for st, other := range p.looks {
			if mine, known := p.looks[b.writer]; known && other.common != mine.common {
				l.t.Errorf("seed %d: %s is %+v on %s, and %+v on %s %s", *seed, p.name, mine.common, b.writer.name, other.common, st.name, p.past)
			}
		}
	}
	for name := range b.writer.states() {
		if inside, _ := filepath.Rel(b.dir, name); !filepath.IsLocal(inside) || l.derived[b.writer][name] != nil ||
			slices.ContainsFunc(b.leaves, func(p *leaf) bool { return p.name == name }) {
			continue
		} else if strings.Contains(name, ".conflict-") && filepath.Ext(name) != ".draft" { // a crash may leave sync in doubt, and then it keeps both
			l.count("conflicts")
			insist(func() error { return l.see(b.writer, name) })
		} else if filepath.Ext(name) != ".draft" {
			l.t.Errorf("seed %d: nobody wrote %s on %s", *seed, name, b.writer.name)
		}
		must(l.t, os.Remove(b.writer.path(name)))
	}
}

func (l *soakLedger) auditDerived(st *station, insist func(func() error)) {
	for name := range l.derived[st] {
		insist(func() error { return l.checkDerived(st, name) })
	}
}
