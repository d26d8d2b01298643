// Command bench measures HarmFS beside the plain disk, go-fuse's loopback example and rclone mount, and HarmKV
// beside goleveldb and gonum.
// It needs root, and harmonium, loopback, rclone and versitygw on its PATH. docs/benchmarks.md has the method.
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// scratchVariable names the run's directory, for the processes that the first one starts.
const scratchVariable = "HARMONIUM_BENCH_SCRATCH"

type options struct {
	scratch     string
	rounds      int
	roads, plot string
	targets     *regexp.Regexp
}

func main() {
	dir := flag.String("dir", os.TempDir(), "a directory on the disk to measure")
	rounds := flag.Int("rounds", 5, "how often each target is measured; the median counts")
	suites := flag.String("suites", "resident,tree,remote,stream,motifs,kv,routes,elastic,costs,scale,peers,sync,policies,cloudlet,parity,steady", "the suites to run")
	targets := flag.String("targets", "", "measure only the targets that match this expression")
	workload := flag.String("workload", "", "run one workload on the path in -dir, and print its rate")
	household := flag.Int("household", -1, "plan for that one of the policies suite, and print the figures")
	roads := flag.String("roads", "", "an edge list of two-way roads, in place of a generated one")
	plot := flag.String("plot", "bin/elastic.svg", "where the elastic suite draws its run")
	flag.Parse()
	var err error
	switch o := (options{scratch: os.Getenv(scratchVariable), rounds: max(*rounds, 1), roads: *roads, plot: *plot}); {
	case *workload != "":
		err = runWorkload(*workload, *dir)
	case *household >= 0 && *household < len(households):
		err = planOnce(*household)
	case o.scratch == "":
		err = isolate(*dir)
	default:
		if o.targets, err = regexp.Compile(*targets); err == nil {
			err = runSuites(o, strings.Split(*suites, ","))
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// isolate runs the benchmark again in a mount namespace of its own, from binaries that an ordinary user can reach.
func isolate(dir string) error {
	if os.Geteuid() != 0 {
		return fmt.Errorf("passthrough and dropping caches need root; run it with sudo")
	}
	scratch, err := os.MkdirTemp(dir, "harmonium-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	self, err := os.Executable()
	if err != nil {
		return err
	}
	const script = `chmod 755 "$0" && mkdir "$0/bin" && cp "$1" "$0/bin/bench" &&
		for tool in harmonium loopback rclone; do cp "$(command -v $tool || echo $tool)" "$0/bin"; done && chmod -R a+rX "$0/bin"`
	if err := execute(exec.Command("sh", "-ec", script, scratch, self), io.Discard); err != nil {
		return err
	}
	command := exec.Command(filepath.Join(scratch, "bin/bench"), os.Args[1:]...)
	command.Env = append(os.Environ(), scratchVariable+"="+scratch, "PATH="+scratch+"/bin:"+os.Getenv("PATH"))
	command.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	command.Stdout, command.Stderr = os.Stdout, os.Stderr
	return command.Run()
}

func runSuites(o options, names []string) error {
	if err := rig.ShareFUSEDevice(o.scratch); err != nil {
		return err
	}
	if err := describeMachine(o); err != nil {
		return err
	}
	for _, name := range names {
		suite := map[string]func(options) error{
			"resident": residentSuite, "tree": treeSuite, "remote": remoteSuite, "stream": streamSuite, "motifs": motifSuite,
			"kv": kvSuite, "routes": routeSuite, "elastic": elasticSuite, "costs": costSuite, "scale": scaleSuite, "peers": peerSuite, "sync": syncSuite,
			"policies": policySuite, "cloudlet": cloudletSuite, "parity": paritySuite, "steady": steadySuite,
		}[name]
		if suite == nil {
			return fmt.Errorf("there is no suite %q", name)
		}
		if err := suite(o); err != nil {
			return err
		}
	}
	return nil
}

func describeMachine(o options) error {
	const script = `echo "$(nproc) cores ($(sed -n 's/^model name.*: //p' /proc/cpuinfo | head -1)), Linux $(uname -r | cut -d- -f1),` +
		` $(df --output=fstype "$0" | tail -1), $(rclone version | head -1). Medians of $1 rounds."`
	return execute(exec.Command("sh", "-c", script, o.scratch, fmt.Sprint(o.rounds)), os.Stdout)
}

func execute(command *exec.Cmd, output io.Writer) error {
	var complaint strings.Builder
	command.Stdout, command.Stderr = output, &complaint
	if err := command.Run(); err != nil {
		return fmt.Errorf("%q: %w\n%s", command.Args, err, &complaint)
	}
	return nil
}
