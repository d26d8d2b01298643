package main

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/p2p"
)

const (
	recoveredFiles = 10_000
	streamRow      = "bare libp2p stream (MiB/s)"
)

// peerSuite measures devices that are processes of this machine, on loopback.
func peerSuite(o options) error {
	results := samples{}
	rows := []string{streamRow}
	note := func(row string, figure float64) {
		if results[[2]string{row, ""}] == nil && row != streamRow {
			rows = append(rows, row)
		}
		results.add(row, "", figure)
	}
	for range o.rounds {
		rate, err := bareStream(true)
		tuned, failure := bareStream(false)
		err = errors.Join(err, failure)
		note(streamRow, rate)
		note("the same, with Harmonium's buffers (MiB/s)", tuned)
		for _, part := range []func(*devices, func(string, float64)) error{expandFromPeer, recoverTree} {
			if g := (&devices{scratch: o.scratch}); err == nil {
				err = errors.Join(part(g, note), g.close())
			}
		}
		if err != nil {
			return err
		}
	}
	printTable("peers", rows, []string{"median"}, func(row, _ string) string {
		figure := results.median(row, "")
		if strings.HasSuffix(row, "(s)") {
			return fmt.Sprintf("%.2f", figure)
		}
		return fmt.Sprintf("%.0f (%.2f×)", figure, figure/results.median(streamRow, ""))
	})
	return nil
}

// bareStream sends from memory to nowhere, over TCP, TLS and yamux.
func bareStream(untuned bool) (float64, error) {
	block, keys, hosts := make([]byte, blockBytes), [2]ed25519.PublicKey{}, [2]*p2p.Host{}
	for i := range hosts {
		public, private, err := ed25519.GenerateKey(nil)
		if keys[i] = public; err == nil {
			hosts[i], err = p2p.New(p2p.Options{
				Key: private, Untuned: untuned, Member: func(ed25519.PublicKey) bool { return true }, Relays: func() []ed25519.PublicKey { return nil },
				Addresses: func(ed25519.PublicKey) []string { return hosts[0].Listening() },
				Serve: func(_ ed25519.PublicKey, s p2p.Stream) {
					for range coldMebibytes {
						_, _ = s.Write(block) // the reader notices
					}
					_, _ = s.Read(block[:1])
				},
			})
		}
		if err != nil {
			return 0, err
		}
		defer hosts[i].Close()
	}
	if err := hosts[0].Listen("127.0.0.1:0"); err != nil {
		return 0, err
	}
	s, err := hosts[1].Dial(context.Background(), keys[0])
	start, buffer := time.Now(), make([]byte, blockBytes)
	for i := 0; err == nil && i < coldMebibytes; i++ {
		_, err = io.ReadFull(s, buffer)
	}
	return coldMebibytes / time.Since(start).Seconds(), err
}

// devices is a group, whose first member lends.
type devices struct {
	scratch string
	all     []*target
}

func (g *devices) add(name, lend string) (*target, error) {
	t := harmfs(name)
	if err := t.create(g.scratch); err != nil {
		return nil, err
	}
	g.all = append(g.all, t)
	err := errors.Join(t.mount(), t.run("harmonium", "peer", "start", "mnt", "--name", name, "--listen", "127.0.0.1:0", "--lend", lend))
	if err == nil && len(g.all) > 1 {
		err = t.run("sh", "-ec", `harmonium peer join mnt "$(harmonium peer invite "$0")"`, g.all[0].dir())
	}
	return t, err
}

func (g *devices) ownerAndLender() (*target, error) {
	if _, err := g.add("lender", "4G"); err != nil {
		return nil, err
	}
	return g.add("owner", "0")
}

func (g *devices) close() (err error) {
	for _, t := range g.all {
		err = errors.Join(err, t.unmount(), os.RemoveAll(t.home))
	}
	return err
}

func (t *target) seconds(script string) (float64, error) {
	unix.Sync()
	start := time.Now()
	err := t.run("sh", "-ec", script)
	return time.Since(start).Seconds(), err
}

func expandFromPeer(g *devices, note func(string, float64)) error {
	owner, err := g.ownerAndLender()
	if err != nil {
		return err
	} else if err := writeNoise(filepath.Join(owner.dir(), "large"), 0, coldMebibytes); err != nil {
		return err
	}
	contracting, err := owner.seconds("harmonium contract mnt")
	if err = errors.Join(err, owner.remount()); err != nil {
		return err
	}
	rate, err := owner.measure("read file", "large")
	if err = errors.Join(err, owner.run("harmonium", "contract", "mnt"), owner.remount()); err != nil {
		return err
	}
	expanding, err := owner.seconds("harmonium expand mnt")
	note("read a contracted file (MiB/s)", rate)
	note("`harmonium expand`, synced to disk (MiB/s)", coldMebibytes/expanding)
	note("`harmonium contract`, synced at the peer (MiB/s)", coldMebibytes/contracting)
	return err
}

func recoverTree(g *devices, note func(string, float64)) error {
	owner, err := g.ownerAndLender()
	random := rand.NewChaCha8([32]byte{})
	for i := 0; err == nil && i < recoveredFiles; i++ {
		dir, data := filepath.Join(owner.dir(), fmt.Sprint(i/1000), fmt.Sprint(i/50)), make([]byte, 1+random.Uint64()%(32<<10))
		_, _ = random.Read(data)
		err = errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), data, 0o644))
	}
	timed := func(t *target, row, script string) {
		var took float64
		if err == nil {
			took, err = t.seconds(script)
			note(row, took)
		}
	}
	timed(owner, "first backup of 10,000 files (s)", "harmonium backup start mnt; harmonium backup now mnt")
	timed(owner, "the next, after one change (s)", "echo more >> mnt/0/0/0; harmonium backup now mnt")
	if err != nil {
		return err
	}
	key := filepath.Join(owner.home, "key")
	if err := errors.Join(owner.run("sh", "-c", "harmonium key export mnt > key"), owner.unmount()); err != nil {
		return err
	}
	heir, err := g.add("heir", "0")
	timed(heir, "`recover`, then `stat` of every file (s)", fmt.Sprintf(`harmonium recover mnt --device owner --key-file %q; test "$(find mnt -type f -size +0 | wc -l)" = %d`, key, recoveredFiles))
	timed(heir, "then read them all (s)", "tar c mnt | cat > /dev/null")
	return err
}
