package tidemark_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/tidemark-backup/tidemark"
)

// This backs a server up, and starts a copy of it.
func Example() {
	ctx := context.Background()
	r, err := tidemark.Open(ctx, tidemark.Config{Repository: "s3://backups/shop", Create: true})
	if err != nil {
		log.Fatal(err)
	}
	if _, err := r.Backup(ctx, tidemark.BackupOptions{Source: "host=/var/run/postgresql"}); err != nil {
		log.Fatal(err)
	}
	fork, err := r.Recover(ctx, tidemark.RecoverOptions{Target: tidemark.Latest{}, Dir: "/srv/analytics"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("connect to", fork.Nodes[0].DSN)
}

// This gets the formation back as it was just before a table was dropped.
func ExampleRepository_Recover() {
	ctx := context.Background()
	r, err := tidemark.Open(ctx, tidemark.Config{Repository: "s3://backups/shop"})
	if err != nil {
		log.Fatal(err)
	}
	before, err := r.Recover(ctx, tidemark.RecoverOptions{Target: tidemark.BeforeDrop{Name: "orders"}, Dir: "/srv/before"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("recovered to", before.TargetTime)
}

// This takes the drop of a table out of the live database, unless later work is in the way.
func ExampleRepository_Undo() {
	ctx := context.Background()
	r, err := tidemark.Open(ctx, tidemark.Config{Repository: "s3://backups/shop"})
	if err != nil {
		log.Fatal(err)
	}
	undo, err := r.Undo(ctx, tidemark.UndoOptions{
		Name:   "orders",
		Source: "host=db1 user=postgres",
		Confirm: func(plan *tidemark.Undo) bool {
			for _, action := range plan.Actions {
				fmt.Println(action.Kind, action.Type, action.Name, action.Rows)
			}
			return true
		},
	})
	switch {
	case errors.Is(err, tidemark.ErrConflicts):
		fmt.Println("nothing was changed, because of", undo.Conflicts)
	case err != nil:
		log.Fatal(err)
	default:
		fmt.Println("transaction", undo.XID, "is", undo.State)
	}
}

// openSample opens a copy of a small repository, and returns a function that removes that.
func openSample() (*tidemark.Repository, func()) {
	dir := must(os.MkdirTemp("", "tidemark"))
	if err := os.CopyFS(dir, os.DirFS("integration/testdata/format1/plain")); err != nil {
		panic(err)
	}
	return must(tidemark.Open(context.Background(), tidemark.Config{Repository: dir})), func() { os.RemoveAll(dir) }
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ExampleRepository_Status() {
	r, remove := openSample()
	defer remove()

	status := must(r.Status(context.Background()))
	for _, node := range status.Nodes {
		fmt.Println(node.Name, "has", len(node.Backups), "backups, and recovers to", node.Latest.Format(time.DateTime))
	}
	// Output: main has 2 backups, and recovers to 2026-12-20 04:57:08
}

func ExampleRepository_Drops() {
	r, remove := openSample()
	defer remove()

	for _, drop := range must(r.Drops(context.Background(), tidemark.DropsOptions{})).Events {
		fmt.Println(drop.Kind, drop.Label, "in transaction", drop.XID)
	}
	// Output: DROP TABLE public.orders in transaction 799
}

func ExampleRepository_Plan() {
	r, remove := openSample()
	defer remove()

	planned := must(r.Plan(context.Background(), tidemark.RecoverOptions{Target: tidemark.Latest{}}))
	for _, node := range planned.Plan.Nodes {
		fmt.Println(node.Name, "starts from", node.Backup, "and stops at", node.Stop)
	}
	// Output: main starts from 20261220T045703Z-ohgphb and stops at 0/110ABB8
}

func ExampleRepository_Verify() {
	r, remove := openSample()
	defer remove()

	// Damage is an error, and the result then says which objects it is in.
	result, err := r.Verify(context.Background(), tidemark.VerifyOptions{Deep: true})
	fmt.Println(result.OK, err)
	// Output: true <nil>
}

func ExampleRepository_Expire() {
	r, remove := openSample()
	defer remove()

	expiry := must(r.Expire(context.Background(), tidemark.ExpireOptions{Retention: time.Hour, DryRun: true}))
	for _, node := range expiry.Nodes {
		fmt.Println(node.Node, "would keep", node.Seconds, "seconds")
	}
	// Output: main would keep 3600 seconds
}
