package runtime

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"strings"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/rpc"
)

// dashboard is the server that the settings ask for. Its lock comes before all others.
type dashboard struct {
	serve func(ctx context.Context, store string, listener net.Listener, token string) error

	mu sync.Mutex
	// The token is new with each server, so one that has gone to whoever had the port in between opens nothing.
	address, token string
	listener       net.Listener
	stop           func()
	ended          bool
}

// close needs d.mu.
func (d *dashboard) close() {
	if d.stop != nil {
		d.stop()
	}
	d.address, d.stop = "", nil
}

func (d *dashboard) end() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.ended = true
	d.close()
}

// followDashboard returns its URL, or "" if there is to be none.
func (v *volume) followDashboard() (string, error) {
	d := &v.dashboard
	d.mu.Lock()
	defer d.mu.Unlock()
	address := replica{v}.Settings().Dashboard
	if address == "" || d.serve == nil || d.ended {
		d.close()
		return "", nil
	} else if address != d.address {
		if err := v.moveDashboard(address); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("http://%s/?token=%s", d.listener.Addr(), d.token), nil
}

// moveDashboard leaves the old one running if it fails. It needs dashboard.mu.
func (v *volume) moveDashboard(address string) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("%w; choose another port with harmonium ui --listen, where 127.0.0.1:0 is any", err)
	}
	d, token := &v.dashboard, strings.ToLower(rand.Text())
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() {
		defer listener.Close()
		v.trouble("running the dashboard", d.serve(ctx, string(v.store), listener, token))
	})
	d.close()
	d.address, d.listener, d.token, d.stop = address, listener, token, func() {
		cancel()
		serving.Wait()
	}
	return nil
}

// Dashboard implements wire.Runtime.
func (v *volume) Dashboard(_ context.Context, listen string) (string, error) {
	if v.dashboard.serve == nil || v.passive {
		return "", rpc.Failf("only a mounted volume has a dashboard")
	}
	v.follow()
	settings := replica{v}.Settings()
	err := settings.Set(config.Dashboard, cmp.Or(listen, settings.Dashboard, "127.0.0.1:0"))
	if err == nil {
		err = v.setDashboard(settings.Dashboard)
	}
	url, failure := v.followDashboard()
	v.trouble("serving the dashboard", failure)
	return url, rpc.Fail(cmp.Or(err, failure))
}

// setDashboard stores an address once it is known to work, and with the port that 0 has turned out to be.
func (v *volume) setDashboard(address string) error {
	d := &v.dashboard
	d.mu.Lock()
	defer d.mu.Unlock()
	if address != "" && address != d.address && !d.ended {
		if err := v.moveDashboard(address); err != nil {
			return err
		}
		address = d.listener.Addr().String()
		d.address = address
	}
	return v.edit(config.Set(map[string]any{config.Dashboard: cmp.Or(address, "none")}))
}
