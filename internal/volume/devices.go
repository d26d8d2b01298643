package volume

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"time"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// AskDevices makes a call about the group or the backups, once the runtime is ready for it.
func AskDevices[T any](ctx context.Context, c *Conn, call func(wire.Devices) (T, error)) (T, error) {
	devices := rpc.Devices(c.Store.DevicesSocket())
	defer devices.Close()
	for deadline := time.Now().Add(restartPatience); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if err := devices.Do(ctx, func(wire.Devices, []byte) error { return nil }); !errors.Is(err, rpc.ErrUnreachable) || errors.Is(err, os.ErrPermission) {
			break
		}
	}
	result, err := rpc.Call(ctx, devices, call)
	return result, c.explain(err)
}

// AskReport is AskDevices for a call that gives the JSON of a report on policies.
func AskReport(ctx context.Context, c *Conn, call func(wire.Devices) (string, error)) (*compliance.Report, error) {
	text, err := AskDevices(ctx, c, call)
	if err != nil {
		return nil, err
	}
	report := new(compliance.Report)
	return report, json.Unmarshal([]byte(text), report)
}

// PolicyStatus reports on the policies in force.
func PolicyStatus(ctx context.Context, c *Conn) (*compliance.Report, error) {
	return AskReport(ctx, c, func(d wire.Devices) (string, error) { return d.PolicyStatus(ctx) })
}
