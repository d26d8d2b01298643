package anzere

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/login"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
)

const (
	acquiredNote, loginsNote = "acquired", "logins"
	// commandTimeout bounds an offer's command, and joinTimeout the wait for its device after that.
	commandTimeout, joinTimeout = 15 * time.Minute, 5 * time.Minute
	// restAfterFailure is how long an offer that could not be acquired is not made.
	restAfterFailure = 5 * time.Minute
)

// An acquisition is noted before anything is made, and forgotten after that has gone, so no crash leaves a bill behind.
type acquisition struct {
	config.Offer
	// Remote is its name as that, and as a device. Bucket is the URL of the one that has been made for it.
	Remote, Bucket string
	Environment    map[string]string
	// Leftovers is a directory in the bucket that nothing needs, and that could not be deleted.
	Leftovers string
}

func offerID(self group.ID, name string) string { return self + "/offer/" + name }

func (p *Planner) notes() notes.Notes { return notes.In(p.Store.Devices()) }

func (p *Planner) acquisitions() (all map[string]acquisition, err error) {
	all = map[string]acquisition{}
	return all, p.notes().Load(acquiredNote, &all)
}

// note needs acting. Without a remote's name it forgets.
func (p *Planner) note(name string, a acquisition) error {
	all, err := p.acquisitions()
	if all[name] = a; a.Remote == "" {
		delete(all, name)
	}
	if err != nil {
		return err
	}
	return p.notes().Save(acquiredNote, all)
}

// offers returns those of the settings, and those that have been taken out of them and are still acquired.
func (p *Planner) offers(acquired map[string]acquisition) []config.Offer {
	all := slices.Clone(p.Volume.Settings().Offers)
	for _, name := range slices.Sorted(maps.Keys(acquired)) {
		if !slices.ContainsFunc(all, func(o config.Offer) bool { return o.Name == name }) {
			all = append(all, acquired[name].Offer)
		}
	}
	return all
}

func (p *Planner) offer(name string) (config.Offer, bool) {
	for _, o := range p.Volume.Settings().Offers {
		if o.Name == name {
			return o, true
		}
	}
	return config.Offer{}, false
}

func (p *Planner) isOffered(name string) bool {
	_, offered := p.offer(name)
	p.mu.Lock()
	defer p.mu.Unlock()
	return offered && time.Now().After(p.failedOffers[name])
}

func (p *Planner) logins() (all map[string]map[string]string, err error) {
	all = map[string]map[string]string{}
	return all, p.notes().Load(loginsNote, &all)
}

// SetOffer checks an offer and adds it or, without settings, takes it out. What has been acquired goes once it is empty.
func (p *Planner) SetOffer(ctx context.Context, name string, settings, environment map[string]string) error {
	name, err := config.RemoteName(name)
	if err != nil {
		return err
	}
	edit := config.SetOffer(name, config.Typed(settings))
	if _, exists := p.offer(name); len(settings) == 0 && !exists {
		return fmt.Errorf("there is no offer %q", name)
	} else if len(settings) == 0 {
		edit = config.SetOffer(name, nil)
	}
	if _, err := edit.Preview(p.Store.Config()); err != nil {
		return err
	}
	if url := settings[config.URL]; url != "" {
		patience, cancel := context.WithTimeout(ctx, link.Stall)
		defer cancel()
		if _, err := (login.Bucket{URL: bucketURL(url, "unmade"), Environment: environment}).Exists(patience); err != nil {
			return fmt.Errorf("the offer's server cannot be used: %w", err)
		}
	}
	logins, err := p.logins()
	if logins[name] = environment; len(environment) == 0 {
		delete(logins, name)
	}
	if err == nil {
		err = p.notes().Save(loginsNote, logins)
	}
	if err != nil {
		return err
	}
	p.mu.Lock()
	delete(p.failedOffers, name)
	p.mu.Unlock()
	p.trouble("offer "+name, nil)
	return p.Volume.Edit(ctx, edit)
}

// bucketURL adds to the name in an offer's, which has been checked.
func bucketURL(offered, suffix string) string {
	u, _ := url.Parse(offered)
	u.Host += "-" + suffix
	return u.String()
}

// probeOffer returns nil for one that has no server to ask.
func (p *Planner) probeOffer(ctx context.Context, name string, acquired map[string]acquisition) func() error {
	logins, _ := p.logins() // without them the probe fails
	for _, o := range p.offers(acquired) {
		if o.Name == name && o.URL != "" {
			return func() error {
				_, err := login.Bucket{URL: bucketURL(o.URL, "unmade"), Environment: logins[name]}.Exists(ctx)
				return err
			}
		}
	}
	return nil
}

// acquire goes on from wherever an earlier try has stopped, and returns the remote's name. It needs acting.
func (r *replica) acquire(ctx context.Context, name string) (_ string, err error) {
	all, err := r.acquisitions()
	logins, failure := r.logins()
	a, begun := all[name]
	if err = cmp.Or(err, failure); err == nil && !r.isOffered(name) {
		err = errors.New("it is not on offer now")
	}
	if err == nil && !begun {
		suffix := strings.ToLower(rand.Text()[:10])
		a.Offer, _ = r.offer(name)
		if a.Remote, a.Environment = fmt.Sprintf("%.21s-%s", name, suffix), logins[name]; a.URL != "" {
			a.Bucket = bucketURL(a.URL, suffix)
		}
		err = r.note(name, a)
	}
	if err != nil {
		return "", err
	}
	settings := map[string]string{config.URL: a.Bucket, config.PolicyOnly: "true", config.Attributes: strings.Join(append([]string{"cloud=true"}, a.Attributes...), "\n")}
	if a.Bucket != "" {
		patience, cancel := context.WithTimeout(ctx, link.Stall)
		defer cancel()
		err = login.Bucket{URL: a.Bucket, Environment: a.Environment}.Make(patience)
	} else {
		settings[config.URL], err = r.startDevice(ctx, a, begun)
	}
	if err == nil {
		err = r.Volume.AddRemote(ctx, a.Remote, settings, a.Environment)
	}
	if err != nil && ctx.Err() == nil {
		r.mu.Lock()
		r.failedOffers[name] = time.Now().Add(restAfterFailure)
		r.mu.Unlock()
		err = fmt.Errorf("offer %q cannot be acquired, and rests for %v: %w", name, restAfterFailure, err)
		r.trouble("offer "+name, errors.Join(err, r.release(ctx, name)))
		return "", errors.New("its offer has failed")
	} else if err == nil {
		r.trouble("offer "+name, nil)
	}
	return a.Remote, err
}

func (r *replica) acquiredDevice(a acquisition) group.ID {
	for _, d := range r.g.Roster().All() {
		if d.Acquisition == a.Remote && !d.Removed {
			return d.ID
		}
	}
	return ""
}

// startDevice returns its URL as a remote. With again, one may have been started before a crash.
func (r *replica) startDevice(ctx context.Context, a acquisition, again bool) (string, error) {
	if r.acquiredDevice(a) == "" {
		if again {
			_ = a.run(ctx, a.Stop) // there may be nothing to stop
		}
		token, err := r.g.Invite(group.Role{StorageOnly: true, Acquisition: a.Remote}, commandTimeout+joinTimeout)
		if err == nil {
			err = a.run(ctx, a.Start, "HARMONIUM_TOKEN="+token.String())
		}
		if err != nil {
			return "", err
		}
	}
	for deadline := time.Now().Add(joinTimeout); time.Now().Before(deadline); {
		if id := r.acquiredDevice(a); id != "" {
			if _, err := r.g.Greet(ctx, id); err == nil {
				return lenderPrefix + id, nil
			}
		}
		if !wake.Sleep(ctx, 200*time.Millisecond, nil) {
			return "", ctx.Err()
		}
	}
	return "", fmt.Errorf("no device has joined with HARMONIUM_TOKEN within %v of its start command", joinTimeout)
}

// run gives a command its values in the environment, so that none is ever read as a part of it.
func (a acquisition) run(ctx context.Context, script string, environment ...string) error {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	output, err := os.CreateTemp("", "harmonium-offer-") // unlike a pipe, a file can stay open in what the command leaves running
	if err != nil {
		return err
	}
	defer output.Close()
	_ = os.Remove(output.Name())
	command := exec.CommandContext(ctx, "sh", "-c", script)
	command.Dir, command.Stdout, command.Stderr, command.SysProcAttr = "/", output, output, &syscall.SysProcAttr{Setsid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	command.Env = slices.Concat(os.Environ(), environment, []string{"HARMONIUM_NAME=" + a.Remote, "HARMONIUM_LEND=" + cmp.Or(config.AttributeOf(a.Attributes, config.Capacity), "90%")})
	if err = command.Run(); err == nil {
		return nil
	}
	end, _ := output.Seek(0, io.SeekEnd)
	tail := make([]byte, min(end, 300))
	_, _ = output.ReadAt(tail, end-int64(len(tail)))
	return fmt.Errorf("its command has failed (%w): %s", err, link.Printable(strings.Join(strings.Fields(string(tail)), " ")))
}

// release gives back what has been acquired, after moving off it whatever depends on it. It needs acting.
func (r *replica) release(ctx context.Context, name string) error {
	all, err := r.acquisitions()
	a, acquired := all[name]
	if !acquired {
		return err
	}
	if open := r.open(a.Remote); open != nil {
		unpurged, err := r.Volume.RemoveRemote(ctx, a.Remote, false)
		if err == nil && len(unpurged) > 0 {
			a.Leftovers = open.Directory()
			err = r.note(name, a)
		}
		if err != nil {
			return err
		}
	}
	if a.Bucket != "" {
		patience, cancel := context.WithTimeout(ctx, link.Stall)
		defer cancel()
		err = login.Bucket{URL: a.Bucket, Environment: a.Environment}.Remove(patience, a.Leftovers)
	} else if id := r.acquiredDevice(a); id != "" {
		if err = r.g.Remove(id, true); err == nil {
			r.g.Announce(ctx)
		}
	}
	if err == nil && a.Stop != "" {
		err = a.run(ctx, a.Stop)
	}
	if err != nil {
		return fmt.Errorf("offer %q cannot be given back as %s: %w", name, cmp.Or(a.Bucket, a.Remote), err)
	}
	return r.note(name, acquisition{})
}
