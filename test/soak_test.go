package test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

var (
	faults = flag.Int("faults", 21, "how many faults the soak strikes")
	linger = flag.Duration("linger", 0, "how long a soak that has failed stays up, to be looked at")
)

const (
	// soakRoom is the quota, beyond what a device keeps for others. Each sees nearly twice as much.
	soakRoom      = 9 * mib
	faultsInRound = 21
)

// A station is a device of the soak, with a disk and a network namespace of its own.
type station struct {
	*host
	name string
	disk *loopDisk
	// gate is shut while nothing is mounted, so that no write lands in the bare mount point.
	gate sync.RWMutex
	// dying is set before a crash. What returns after that has promised nothing.
	dying atomic.Bool
	// hidden is the extension that its filter leaves out.
	hidden string
	// cuts counts the faults that keep each other host from it.
	cuts map[*host]int
	own  *book
}

// A soak is four devices and a cloud, with everything turned on. Each round has work amid faults, and then an audit.
type soak struct {
	t        *testing.T
	random   *rand.Rand
	stations []*station
	cloud    *host
	server   *rig.Server
	// shared has the synced directories. Each has one writer at a time, so the ledger knows what it must hold.
	shared []*book
	ledger *soakLedger
	struck map[string]int
	// spoilt names the packs that have been corrupted, each only once.
	spoilt map[string]bool
}

func newSoak(t *testing.T) *soak {
	rig.NeedTools(t, "versitygw")
	l := newLAN(t)
	s := &soak{t: t, random: rand.New(rand.NewPCG(*seed, 12)), cloud: l.host("cloud"), ledger: newSoakLedger(t), struck: map[string]int{}, spoilt: map[string]bool{}}
	s.startCloud(tempDir(t))
	t.Cleanup(func() { s.server.Close() })
	for _, name := range []string{"a", "b", "c", "d"} {
		st := &station{host: l.host(name), name: name, disk: newLoopDisk(t, "300M"), cuts: map[*host]int{}}
		st.start(name, newVolume(t, st.disk.dir), "--lend", "80M", "--attr", fmt.Sprint("fixed=", name < "c"))
		harmonium(t, "set", st.dir, "parity=10%", "scrub=20s", fmt.Sprint("passthrough=", name != "b"))
		if s.stations = append(s.stations, st); name != "a" {
			s.stations[0].admit(st.vol)
		}
		s.addCloud(st)
		filter := "*"
		if name == "d" {
			filter, st.hidden = `ext != "iso"`, ".iso"
		}
		harmonium(t, "sync", "start", st.dir, "--ignore", "/own", "--filter", filter)
		harmonium(t, "backup", "start", st.dir, "--delay", "2s")
		if name == "a" || name == "c" {
			harmonium(t, "cloudlet", "start", st.dir, "--remote", "cloud", "--availability", twoCopies, "--heartbeat", "1s", "--delay", "2s")
		}
	}
	policies := policyFile(t, policy("photos twice", `ext == "jpg"`, "fixed || cloud", `copies = ">= 2"`), policy("private", `ext == "key"`, "cloud", `copies = "none"`))
	s.insist(func() error { return s.stations[0].try("policy", "apply", s.stations[0].dir, policies, "--wait") })
	for _, st := range s.stations {
		s.shared, st.own = append(s.shared, s.ledger.newBook(st, "shared-"+st.name)), s.ledger.newBook(st, "own")
	}
	s.level()
	for _, st := range s.stations {
		s.ledger.derive(st, "own/local.b64", st.own)
		s.ledger.derive(st, "own/shared.b64", s.shared[0])
	}
	for _, st := range s.stations {
		st.readTimeout(2 * time.Second)
	}
	t.Cleanup(func() {
		if t.Failed() && *linger > 0 {
			for _, st := range s.stations {
				st.watchdog.Reset(*linger + hangAfter)
				t.Log("lingering:", st.name, st.dir)
			}
			time.Sleep(*linger)
		}
	})
	return s
}

func (s *soak) startCloud(dir string) {
	var err error
	s.server, err = rig.StartS3In(s.cloud.namespace, s.cloud.address+":9000", dir)
	must(s.t, err)
}

func (s *soak) addCloud(st *station) {
	(&site{t: s.t, url: "s3://" + rig.Bucket + "/home?endpoint=http://" + s.server.Address}).add(st.vol, "cloud")
}

// insist retries a check until it has no complaint. After a fault the product may take its time, but needs no help.
func (s *soak) insist(check func() error) {
	s.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			s.t.Fatalf("seed %d: %v", *seed, err)
		}
	}
}

func (st *station) try(args ...string) error {
	if output, code := run(st.t, "nsenter", append([]string{"--net=" + st.namespace, "harmonium"}, args...)...); code != 0 {
		return fmt.Errorf("on %s, harmonium %s: %s", st.name, strings.Join(args, " "), output)
	}
	return nil
}

func (s *soak) level() {
	s.insist(func() error {
		for _, st := range s.stations {
			for name, p := range st.peers() {
				if !p.Self && !p.Reachable {
					return fmt.Errorf("%s does not reach %s", st.name, name)
				}
			}
			if output, code := run(s.t, "harmonium", "sync", "now", st.dir); code != 0 || strings.Contains(output, "under way") {
				return fmt.Errorf("%s is not level: %s", st.name, output)
			}
		}
		return nil
	})
}

// work has each device write its own directory and one that is shared, and read the others, until stop.
func (s *soak) work(round int) (stop func()) {
	var done atomic.Bool
	var writers sync.WaitGroup
	for i, st := range s.stations {
		r, mine := rand.New(rand.NewPCG(*seed, uint64(round<<8|i))), s.shared[(i+round)%len(s.shared)]
		mine.writer = st
		writers.Go(func() {
			for ; !done.Load() && !s.t.Failed(); time.Sleep(time.Duration(r.IntN(400)) * time.Millisecond) {
				if !st.gate.TryRLock() {
					continue
				}
				switch r.IntN(5) {
				case 0:
					s.ledger.glance(r, st, s.shared[r.IntN(len(s.shared))])
				case 1, 2:
					s.ledger.act(r, st.own)
				default:
					s.ledger.act(r, mine)
				}
				st.gate.RUnlock()
			}
		})
	}
	return func() {
		done.Store(true)
		writers.Wait()
	}
}

// trouble strikes so many faults, of which a few are in force at a time, and has mended them all when it returns.
func (s *soak) trouble(count int) {
	var inForce, rot []func()
	defer func() {
		for _, mend := range slices.Concat(inForce, rot) {
			mend()
		}
	}()
	for count > 0 && !s.t.Failed() {
		time.Sleep(time.Duration(s.random.IntN(500)) * time.Millisecond)
		if i := s.random.IntN(4); i < len(inForce) {
			mend := inForce[i]
			inForce = slices.Delete(inForce, i, i+1)
			mend()
			continue
		}
		f, st := soakFaults[s.random.IntN(len(soakFaults))], s.stations[s.random.IntN(len(s.stations))]
		mend := f.strike(s, st)
		if mend == nil {
			continue
		}
		s.t.Log(time.Now().Format("15:04:05.000"), f.name, st.name)
		count--
		if s.struck[f.name]++; f.lasts {
			rot = append(rot, mend)
		} else {
			inForce = append(inForce, mend)
		}
	}
}

// auditQuota checks promise 5.
func (s *soak) auditQuota(st *station) {
	harmonium(s.t, "trash", "empty", st.dir) // the policy keeps old content off the cloud
	s.insist(func() error {
		quota := st.lent() + soakRoom
		if err := st.try("quota", st.dir, fmt.Sprint(quota), "--wait"); err != nil {
			return err
		}
		if report, onDisk := st.status(), du(s.t, st.store); onDisk > quota || max(onDisk-report.Footprint, report.Footprint-onDisk) > 256*kib {
			return fmt.Errorf("%s takes %d bytes by du and %d by its own account, at a quota of %d: %q", st.name, onDisk, report.Footprint, quota, report.Attention)
		}
		return nil
	})
}

func (s *soak) audit() {
	for _, st := range s.stations {
		st.watchdog.Reset(3 * hangAfter)
	}
	s.level()
	for _, b := range s.shared {
		s.ledger.audit(b, s.stations, s.insist)
	}
	for _, st := range s.stations {
		s.ledger.audit(st.own, []*station{st}, s.insist)
		s.ledger.auditDerived(st, s.insist)
	}
	if s.ledger.auditGlances(); s.t.Failed() {
		s.t.FailNow()
	}
	for _, st := range s.stations {
		s.auditQuota(st)
		s.insist(func() error { return st.try("fsck", "--deep", st.dir) })
		st.checkLog()
	}
	s.level()
	for _, st := range s.stations {
		succeed(s.t, "sync", "--file-system", st.disk.dir) // what sync has brought is no promise until then
	}
	s.t.Log(time.Now().Format("15:04:05.000"), "audited")
}

// replace loses a device for good. All that only it had must come back from its backup.
func (s *soak) replace(st *station) {
	s.insist(func() error { return st.try("backup", "now", st.dir) })
	key, lost := st.keyFile(), st.name
	st.lose()
	st.name += "2"
	st.start(st.name, newVolume(s.t, tempDir(s.t)))
	s.stations[0].admit(st.vol)
	s.addCloud(st)
	harmonium(s.t, "recover", st.dir, "--device", lost, "--key-file", key)
	for _, leaf := range st.own.leaves {
		clear(leaf.looks) // inode numbers are not recovered
	}
	s.ledger.audit(st.own, []*station{st}, s.insist)
	s.ledger.auditDerived(st, s.insist)
}

func TestSoak(t *testing.T) {
	s := newSoak(t)
	s.audit()
	for round := 0; round*faultsInRound < *faults; round++ {
		func() {
			defer s.work(round)()
			s.trouble(min(faultsInRound, *faults-round*faultsInRound))
		}()
		s.audit()
	}
	s.replace(s.stations[1])
	counts := s.ledger.counts
	t.Logf("faults: %v\nthe ledger: %v", s.struck, counts)
	if counts["synced"] == 0 || counts["contracted at an audit"] == 0 {
		t.Error("the soak has shown nothing")
	}
}
