package test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/client"
	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/motifs/gzip"
)

// A modelFile has what the volume must give. With a rule, that follows from its inputs.
type modelFile struct {
	name    string
	content []byte
	rule    *modelRule
	// archive says that gunzip may read it, so it must stay a .gz file.
	archive bool
}

// A modelRule joins its inputs, and then runs a template on them or turns their letters by some places.
type modelRule struct {
	inputs   []*modelFile
	template motifs.Template
	turn     int
}

const letters = "abcdefghijklmnop"

func (r *modelRule) apply() []byte {
	var joined []byte
	for _, input := range r.inputs {
		joined = append(joined, input.content...)
	}
	if r.template != nil {
		var output bytes.Buffer
		_ = r.template.Expand(context.Background(), &motifs.Job{Inputs: map[string]io.Reader{"source": bytes.NewReader(joined)}}, &output)
		return output.Bytes()
	}
	for i, b := range joined {
		if at := strings.IndexByte(letters, b); at >= 0 {
			joined[i] = letters[(at+r.turn)%len(letters)]
		}
	}
	return joined
}

type graphModel struct {
	*vol
	random  *rand.Rand
	files   []*modelFile
	serial  int
	history []string
	// limbo says that a deleted input may still pass changes on.
	limbo bool
	// cycles and leaning count the cycles made, and the reads of files that had no copy.
	cycles, leaning int
}

func (g *graphModel) do(err error, format string, args ...any) {
	g.t.Helper()
	if g.history = append(g.history, fmt.Sprintf(format, args...)); err != nil {
		g.t.Fatalf("seed %d:\n%s\n%v\n%s", *seed, strings.Join(g.history, "\n"), err, g.sh("harmonium ls -R .; harmonium motif list --json ."))
	}
}

func (g *graphModel) pick() *modelFile { return g.files[g.random.IntN(len(g.files))] }

func (g *graphModel) newName() string {
	g.serial++
	return fmt.Sprintf("%s/f%d", []string{"d", "e"}[g.random.IntN(2)], g.serial)
}

func (g *graphModel) motif(r *modelRule) client.Motif {
	if r.template != nil {
		name := map[motifs.Template]string{gzip.Compress{}: "gzip", gzip.Decompress{}: "gunzip"}[r.template]
		return client.Motif{Template: name, Arguments: map[string]string{"source": g.path(r.inputs[0].name)}}
	}
	// The script's own name tells two motifs of one rule apart.
	m := client.Command(nil, "sh", "-c", `cat "$@" | tr a-p `+letters[r.turn:]+letters[:r.turn], fmt.Sprint(g.random.Int()))
	for _, input := range r.inputs {
		m.Command, m.Inputs = append(m.Command, input.name), append(m.Inputs, g.path(input.name))
	}
	m.Directory = g.dir
	return m
}

func (g *graphModel) leaveLimbo() {
	if g.limbo {
		eventually(g.t, "no motif has a deleted input", func() bool {
			return !slices.ContainsFunc(g.motifs("."), func(m listedMotif) bool { return slices.Contains(m.Dependencies, "") })
		})
	}
	g.limbo = false
}

func (g *graphModel) follow(changed *modelFile) {
	for _, f := range g.files {
		if f.rule != nil && slices.Contains(f.rule.inputs, changed) {
			f.content = f.rule.apply()
			g.follow(f)
		}
	}
}

func (g *graphModel) write(f *modelFile) {
	g.leaveLimbo()
	data, path := text(g.random.Uint64(), 1+g.random.IntN(1<<[]int{8, 14, 18, 20}[g.random.IntN(4)])), g.path(f.name)
	if f.archive {
		data = (&modelRule{inputs: []*modelFile{{content: data}}, template: gzip.Compress{}}).apply()
	}
	switch way := g.random.IntN(3); {
	case way == 0 && f.content != nil:
		g.do(writeSynced(path, 0, data, len(f.content), unix.Fsync), "append to %s", f.name)
		data = slices.Concat(f.content, data)
	case way == 1:
		g.do(writeSynced(path+".new", os.O_CREATE, data, 0, unix.Fsync), "save beside %s", f.name)
		g.do(os.Rename(path+".new", path), "rename over it")
	default:
		g.do(writeSynced(path, os.O_CREATE|os.O_TRUNC, data, 0, unix.Fsync), "rewrite %s", f.name)
	}
	must(g.t, syncPath(filepath.Dir(path)))
	f.content, f.rule = data, nil
	g.follow(f)
}

func (g *graphModel) derive() {
	turn := []int{0, 8, 8, 1, 15, 5}[g.random.IntN(6)] // so files along a chain often have the same content
	f := &modelFile{name: g.newName(), rule: &modelRule{inputs: []*modelFile{g.pick()}, turn: turn}}
	switch other := g.pick(); g.random.IntN(4) {
	case 0:
		f.rule.template, f.archive = gzip.Compress{}, true
	case 1:
		if len(other.content) < mib {
			f.rule.inputs = append(f.rule.inputs, other)
		}
	}
	m := g.motif(f.rule)
	_, err := client.Derive(context.Background(), g.path(f.name), m)
	g.do(err, "derive %s: %s %v %v", f.name, m.Template, m.Arguments, m.Command)
	f.content, g.files = f.rule.apply(), append(g.files, f)
}

// attach gives the start of a chain a motif that undoes the chain, or any other file a second motif for its rule.
func (g *graphModel) attach() {
	g.leaveLimbo()
	end := g.pick()
	if end.rule == nil {
		return
	}
	start, rule := end, &modelRule{inputs: []*modelFile{end}}
	if end.rule.template == (gzip.Compress{}) {
		start, rule.template = end.rule.inputs[0], gzip.Decompress{}
	}
	for steps := 0; rule.template == nil && start.rule != nil && start.rule.template == nil && len(start.rule.inputs) == 1 && steps < len(g.files); steps++ {
		rule.turn, start = (rule.turn+len(letters)-start.rule.turn)%len(letters), start.rule.inputs[0]
	}
	if start.rule == nil && !start.archive {
		g.cycles++
	} else if start, rule = end, end.rule; len(g.motifs(end.name)) > 1 {
		return
	}
	m := g.motif(rule)
	_, err := client.Attach(context.Background(), g.path(start.name), m)
	g.do(err, "attach to %s: %s %v %v", start.name, m.Template, m.Arguments, m.Command)
	start.rule = rule
}

func (g *graphModel) remove() {
	gone := g.pick()
	g.do(os.Remove(g.path(gone.name)), "delete %s", gone.name)
	must(g.t, syncPath(filepath.Dir(g.path(gone.name))))
	g.files = slices.DeleteFunc(g.files, func(f *modelFile) bool { return f == gone })
	for _, f := range g.files {
		if f.rule != nil && slices.Contains(f.rule.inputs, gone) {
			f.rule, g.limbo = nil, true
		}
	}
}

func (g *graphModel) rename() {
	f, name := g.pick(), g.newName()
	g.do(os.Rename(g.path(f.name), g.path(name)), "rename %s to %s", f.name, name)
	must(g.t, syncPath(g.path("d")), syncPath(g.path("e")))
	f.name = name
}

func (g *graphModel) read(f *modelFile) {
	if g.leans(f.name) {
		g.leaning++
	}
	if g.random.IntN(2) == 0 {
		info, err := os.Stat(g.path(f.name))
		if err == nil && info.Size() != int64(len(f.content)) {
			err = fmt.Errorf("its size is %d, want %d", info.Size(), len(f.content))
		}
		g.do(err, "stat %s", f.name)
	}
	got, err := os.ReadFile(g.path(f.name))
	if err == nil && !bytes.Equal(got, f.content) {
		err = fmt.Errorf("it has %s, want %s", digest(got), digest(f.content))
	}
	g.do(err, "read %s", f.name)
}

func (g *graphModel) step() {
	switch choice := g.random.IntN(20); {
	case len(g.files) < 2 || choice == 0 && len(g.files) < 12:
		f := &modelFile{name: g.newName()}
		g.write(f)
		g.files = append(g.files, f)
	case choice < 5 && len(g.files) < 12:
		g.derive()
	case choice < 9:
		g.attach()
	case choice < 12:
		g.write(g.pick())
	case choice < 13 && len(g.files) > 5:
		g.remove()
	case choice < 14:
		g.rename()
	case choice < 16:
		name := g.pick().name
		output, _ := run(g.t, "harmonium", "contract", g.path(name))
		g.do(nil, "contract %s %s", name, output)
	default:
		g.read(g.pick())
	}
}

// compareGraphs runs random steps beside constant contraction. strike and recover are as for survive.
func compareGraphs(t *testing.T, v *vol, strike, recover func()) {
	g := &graphModel{vol: v, random: rand.New(rand.NewPCG(*seed, uint64(len(t.Name()))))}
	must(t, os.Mkdir(v.path("d"), 0o755), os.Mkdir(v.path("e"), 0o755), syncPath(v.dir))
	for round := range 4 * *effort {
		harmonium(t, "quota", v.dir, []string{"0", "none", "3M"}[round%3])
		stop := v.churn()
		for step := range 30 {
			if g.step(); step%10 == 4 {
				run(t, "harmonium", "contract", v.dir) // a command must have run twice before its file leans
			}
		}
		// The crash finds motifs running.
		reading := make(chan struct{})
		go func() {
			defer close(reading)
			for _, f := range g.files {
				_, _ = os.ReadFile(v.path(f.name))
			}
		}()
		time.Sleep(time.Duration(g.random.IntN(150)) * time.Millisecond)
		strike()
		<-reading
		stop()
		recover()
		g.do(nil, "crash")
		v.mount()
		harmonium(t, "fsck", v.dir)
		for _, i := range g.random.Perm(len(g.files))[:len(g.files)/2] {
			g.read(g.files[i])
		}
	}
	g.leaveLimbo()
	for range 3 {
		g.derive()
	}
	v.squeeze()
	v.remount()
	for _, f := range g.files {
		g.read(f)
	}
	t.Logf("%d cycles, and %d reads of files without a copy", g.cycles, g.leaning)
	if harmonium(t, "fsck", "--deep", v.dir); g.cycles == 0 || g.leaning < 3 {
		t.Error("that is too few to tell")
	}
	v.retainsNothing()
}

func TestRandomGraphs(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		compareGraphs(t, v, v.crash, func() {})
	})
}

func TestRandomGraphsWithPowerCuts(t *testing.T) {
	disk := newLoopDisk(t, "512M")
	v := newVolume(t, disk.dir)
	v.mount()
	compareGraphs(t, directorySite(t).serve(v), func() {
		disk.cutPower()
		v.crash()
	}, func() {
		must(t, unix.Unmount(v.dir, unix.MNT_DETACH))
		disk.restorePower()
	})
}
