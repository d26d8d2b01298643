package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// sharedCalls are those that other users may make.
var sharedCalls = []string{"hello", "templates", "createMotif", "attachMotif", "detachMotif", "refresh", "listMotifs"}

// serveOthers opens the socket for other users, if they may use the volume. Only root can run their motifs as them.
func (v *volume) serveOthers() (stop func()) {
	if !(replica{v}).Settings().AllowOther || v.passive || os.Geteuid() != 0 {
		return func() {}
	}
	processor := wire.NewRuntimeProcessor(withLists{v})
	for call := range processor.ProcessorMap() {
		if !slices.Contains(sharedCalls, call) {
			delete(processor.ProcessorMap(), call)
		}
	}
	server, err := rpc.Serve(v.store.SharedSocket(), processor)
	if v.trouble("opening the socket for other users' motifs", err); err != nil {
		return func() {}
	}
	return server.Close
}

// account is the caller. In a runtime that is not root, everything is its own user's.
func account(ctx context.Context) (*wire.Account, error) {
	if os.Geteuid() != 0 {
		return &wire.Account{UID: int32(os.Geteuid()), Gid: int32(os.Getegid())}, nil
	}
	return rpc.Peer(ctx)
}

// Templates implements wire.Runtime.
func (v *volume) Templates(ctx context.Context, only string) ([]*wire.Traits, error) {
	who, err := account(ctx)
	if err != nil {
		return nil, rpc.Fail(err)
	}
	if only != "" {
		_, shape, err := v.templates.Find(ctx, strings.ToLower(only), who)
		return []*wire.Traits{&shape.Traits}, rpc.Fail(err)
	}
	return v.templates.List(ctx, who), nil
}

// forward makes a call to the shim for the caller, for as long as that waits.
func (v *volume) forward(ctx context.Context, call func(context.Context, wire.Shim, *wire.Account) error) error {
	who, err := account(ctx)
	if err == nil {
		ctx, cancel := rpc.UntilHangUp(ctx)
		defer cancel()
		err = v.shim.Do(ctx, func(shim wire.Shim, _ []byte) error { return call(ctx, shim, who) })
	}
	return rpc.Fail(err)
}

func (v *volume) recipe(ctx context.Context, request *wire.MotifRequest, who *wire.Account) (*wire.Recipe, error) {
	if request == nil {
		return nil, errors.New("the request is missing")
	}
	_, shape, err := v.templates.Find(ctx, strings.ToLower(request.Template), who)
	if err != nil {
		return nil, err
	}
	switch {
	case shape.Name == "remote" && !v.hasKeeper(shape.Name):
		return nil, errors.New("the volume has no remote; add one with harmonium remote add")
	case shape.Name == "peer" && !v.hasKeeper(shape.Name):
		return nil, errors.New("the volume is in no group; see harmonium peer start")
	case shape.Name == "cloudlet" && (replica{v}).Settings().Cloudlet == nil:
		return nil, errors.New("the volume has no cloudlet; see harmonium cloudlet start")
	}
	if _, inProcess := v.templates.InProcess[shape.Name]; inProcess || shape.Keeps {
		request.Environment = nil
	}
	return shape.Recipe(request, who)
}

// CreateMotif implements wire.Runtime.
func (v *volume) CreateMotif(ctx context.Context, request *wire.MotifRequest) (notes []string, err error) {
	var item int64
	err = v.forward(ctx, func(ctx context.Context, shim wire.Shim, who *wire.Account) error {
		recipe, err := v.recipe(ctx, request, who)
		if err != nil {
			return err
		} else if recipe.Traits.Keeps {
			return fmt.Errorf("template %s only keeps a copy of a file that exists; write the file, then use harmonium motif attach", recipe.Traits.Name)
		}
		request.Mode = cmp.Or(request.Mode, 0o644)
		item, err = shim.Create(ctx, request, recipe)
		return err
	})
	if err != nil || request.Resident {
		return nil, err
	}
	refusals, err := v.Contract(ctx, []int64{item})
	if failure, ok := errors.AsType[*wire.Failure](err); ok {
		notes = append(notes, "it is resident for now: "+failure.Message)
	} else if len(refusals) > 0 {
		notes = append(notes, "it is resident for now: "+refusals[0].Message)
	}
	motifs, _ := rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Motif, error) { return shim.MotifsOf(ctx, item) })
	for _, m := range motifs {
		if m.Problem != nil {
			notes = append(notes, *m.Problem)
		}
	}
	return notes, nil
}

// AttachMotif implements wire.Runtime.
func (v *volume) AttachMotif(ctx context.Context, request *wire.MotifRequest) error {
	return v.forward(ctx, func(ctx context.Context, shim wire.Shim, who *wire.Account) error {
		recipe, err := v.recipe(ctx, request, who)
		if err != nil {
			return err
		}
		return shim.Bind(ctx, request.Name, recipe)
	})
}

// DetachMotif implements wire.Runtime.
func (v *volume) DetachMotif(ctx context.Context, name, template string) error {
	template = strings.ToLower(template)
	return v.forward(ctx, func(ctx context.Context, shim wire.Shim, who *wire.Account) error {
		err := shim.Unbind(ctx, name, template, who)
		if failure, ok := errors.AsType[*wire.Failure](err); ok && job.IsKeeper(template) {
			failure.Message += ". To keep a file from being compressed or sent away, pin it or write a rule"
		}
		return err
	})
}

// Refresh implements wire.Runtime.
func (v *volume) Refresh(ctx context.Context, name string, force bool) error {
	return v.forward(ctx, func(ctx context.Context, shim wire.Shim, who *wire.Account) error {
		return shim.Refresh(ctx, name, force, who)
	})
}

// ListMotifs implements wire.Runtime.
func (v *volume) ListMotifs(ctx context.Context, name string, after []byte) (page []*wire.Motif, err error) {
	err = v.forward(ctx, func(ctx context.Context, shim wire.Shim, who *wire.Account) (err error) {
		page, err = shim.Motifs(ctx, name, after, who)
		return err
	})
	return page, err
}
