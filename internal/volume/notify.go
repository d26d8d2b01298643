package volume

import (
	"fmt"
	"os"

	"github.com/coreos/go-systemd/v22/daemon"
)

const notifyVariable = "NOTIFY_SOCKET"

// TakeNotifySocket hides systemd's socket from the processes that this one starts, which it does before it is ready.
// ready tells systemd, if that is waiting.
func TakeNotifySocket() (ready func() error) {
	socket := os.Getenv(notifyVariable)
	_ = os.Unsetenv(notifyVariable)
	return func() error {
		_ = os.Setenv(notifyVariable, socket)
		if _, err := daemon.SdNotify(true, daemon.SdNotifyReady); err != nil {
			return fmt.Errorf("cannot tell systemd that the volume is ready (%w); check %s", err, notifyVariable)
		}
		return nil
	}
}
