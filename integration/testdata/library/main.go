// This program is built as a module of its own, so it can use only what is public. It
// backs a server up, forks it from before a drop, and prints what each call returned.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/tidemark-backup/tidemark"
)

func main() {
	ctx := context.Background()
	r := must(tidemark.Open(ctx, tidemark.Config{Repository: os.Getenv("TIDEMARK_REPO"), Create: true, Program: os.Getenv("PROGRAM")}))
	switch command, argument := os.Args[1], os.Args[2]; command {
	case "backup":
		show(must(r.Backup(ctx, tidemark.BackupOptions{Source: argument})))
	case "fork":
		show(must(r.Recover(ctx, tidemark.RecoverOptions{Target: tidemark.Latest{}, Dir: argument})))
	case "instant":
		show(instant(ctx, r, argument))
	case "before-drop":
		show(beforeDrop(ctx, r, argument))
	}
}

// beforeDrop finds the one drop, plans to stop before it, and carries the plan out.
func beforeDrop(ctx context.Context, r *tidemark.Repository, dir string) *tidemark.Recovery {
	drops := must(r.Drops(ctx, tidemark.DropsOptions{Name: "orders"}))
	if len(drops.Events) != 1 {
		log.Fatalf("found %v", drops.Events)
	}
	planned := must(r.Plan(ctx, tidemark.RecoverOptions{Target: tidemark.BeforeXID{XID: drops.Events[0].XID}}))

	var mistake *tidemark.UsageError
	if _, err := r.Recover(ctx, tidemark.RecoverOptions{Dir: dir}); !errors.As(err, &mistake) {
		log.Fatalf("a recovery without a target gave %v", err)
	}
	if must(r.Status(ctx)).Latest == nil || !must(r.Verify(ctx, tidemark.VerifyOptions{Deep: true})).OK {
		log.Fatal("the repository is not sound")
	}
	must(r.Expire(ctx, tidemark.ExpireOptions{}))

	return must(r.Recover(ctx, tidemark.RecoverOptions{
		Target:   tidemark.SavedPlan{Plan: planned.Plan},
		Dir:      dir,
		Settings: map[tidemark.NodeName]map[string]string{"": {"work_mem": "7MB"}},
	}))
}

// instant makes an instant copy, stops it, and starts it again to be filled.
func instant(ctx context.Context, r *tidemark.Repository, dir string) *tidemark.Recovery {
	made := must(r.Recover(ctx, tidemark.RecoverOptions{Target: tidemark.Latest{}, Dir: dir, Instant: true, NoFill: true}))
	node := made.Nodes[0]
	if err := tidemark.Stop(ctx, node); err != nil || node.Fill.State != tidemark.OnDemand || tidemark.FillOf(node).State != tidemark.Unmounted {
		log.Fatalf("stopping gave %v and %v", err, tidemark.FillOf(node))
	}
	if err := r.Start(ctx, node, true); err != nil {
		log.Fatal(err)
	}
	return made
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func show[T any](document T) { fmt.Printf("%s\n", must(json.Marshal(document))) }
