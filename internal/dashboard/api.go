package dashboard

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// mostBody has room for the largest file of policies, as JSON.
const mostBody = 2 << 20

// A call is one request of the page's.
type call struct {
	*volume.Conn
	ctx     context.Context
	request *http.Request
	// body is that of a POST.
	body struct{ ID, Value string }
}

// api answers in JSON, and with {"error": ...} for a failure.
func (s *server) api(answer func(*call) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := &call{Conn: s.conn.Located(), ctx: r.Context(), request: r}
		var result any
		var err error
		if r.Method == http.MethodPost {
			if err = json.NewDecoder(http.MaxBytesReader(w, r.Body, mostBody)).Decode(&c.body); err != nil {
				err = fmt.Errorf("the request is not JSON of up to %s: %w", size.Format(mostBody), err)
			}
		}
		if err == nil {
			result, err = answer(c)
		}
		if w.Header().Set("Content-Type", "application/json"); err != nil {
			w.WriteHeader(http.StatusUnprocessableEntity)
			result = map[string]string{"error": err.Error()}
		}
		_ = json.NewEncoder(w).Encode(result)
	})
}

type event struct {
	At      int64  `json:"at"`
	Kind    string `json:"kind"`
	Count   int64  `json:"count"`
	Bytes   int64  `json:"bytes"`
	File    *named `json:"file"`
	Message string `json:"message"`
}

func (c *call) activity() (*wire.Activity, error) {
	return volume.Ask(c.ctx, c.Conn, func(r wire.Runtime) (*wire.Activity, error) { return r.Activity(c.ctx) })
}

func (c *call) overview() (any, error) {
	status, err := c.Status(c.ctx)
	if err != nil {
		return nil, err
	}
	activity, err := c.activity()
	if err != nil {
		return nil, err
	}
	history, events := [][3]int64{}, []event{}
	for _, s := range activity.History {
		history = append(history, [3]int64{s.At / 1e6, s.FootprintBytes, s.CeilingBytes})
	}
	for _, e := range activity.Events {
		events = append(events, event{e.At / 1e6, strings.ToLower(e.Happening.String()), e.Count, e.Bytes, nameOf(string(e.Name)), e.Message})
	}
	settings, _ := config.Load(c.Store.Config()) // status tells of a bad line
	return map[string]any{
		"status": summary.OfStatus(c.Volume, status), "history": history, "events": events, "quota": settings.Quota.String(), "parity": settings.Parity,
	}, nil
}

func (c *call) set(key string) (any, error) {
	return volume.Ask(c.ctx, c.Conn, func(r wire.Runtime) (any, error) {
		return nil, r.Configure(c.ctx, map[string]string{key: c.body.Value})
	})
}

func (c *call) setQuota() (any, error)  { return c.set(config.Quota) }
func (c *call) setParity() (any, error) { return c.set(config.Parity) }

func (c *call) scrub() (any, error) {
	done, err := volume.Ask(c.ctx, c.Conn, func(r wire.Runtime) (*wire.Scrub, error) { return r.Scrub(c.ctx, nil) })
	return summary.OfScrub(done), err
}
