// Package demo shows Tidemark at work on a throwaway formation. It runs the
// real commands, as a user would type them.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"
)

const (
	// rowsEach is how many orders each node gets at a time.
	rowsEach = 10_000
	// transfers is how many two-phase transactions move money between the nodes.
	transfers = 30
	// balance is what each node's account starts with.
	balance = 1000
)

// Options configure the demo.
type Options struct {
	// Program is the path of the tidemark command.
	Program       string
	PGBin, OSUser string
	Out           io.Writer
}

// Counts are the rows of the table over all nodes, at each stage.
type Counts struct {
	Written   int `json:"written"`
	Forked    int `json:"forked"`
	AtDrop    int `json:"at_drop"`
	Recovered int `json:"recovered"`
}

// Run plays the demo, and fails if a count is not what it should be.
func Run(ctx context.Context, o Options) (counts Counts, err error) {
	start := time.Now()
	s, err := newSandbox(ctx, o)
	if err != nil {
		return counts, err
	}
	defer func() {
		err = errors.Join(err, s.cleanUp(ctx))
		if err == nil {
			s.say("Every row is back. The servers are stopped and %s is removed; that took %s.", s.dir, time.Since(start).Round(time.Second))
		}
	}()

	s.say("Starting a formation of three PostgreSQL %d servers in %s, with an agent beside each.", s.install.Version, s.dir)
	source, err := s.startFormation(ctx)
	if err != nil {
		return counts, err
	}
	s.say("Writing orders on every node, and moving money between the nodes by two-phase commit.")
	if err := errors.Join(createTables(ctx, source), addOrders(ctx, source), transfer(ctx, source)); err != nil {
		return counts, err
	}
	if counts.Written, err = s.count(ctx, "the source", source); err != nil {
		return counts, err
	}

	s.say("Forking it, as for analytics.")
	fork, err := s.recover(ctx, "fork", "--to", "now", "--dir", filepath.Join(s.dir, "analytics"))
	if err != nil {
		return counts, err
	}
	if counts.Forked, err = s.count(ctx, "the fork", fork); err != nil {
		return counts, err
	}

	if err := s.undoUpdate(ctx, source[0]); err != nil {
		return counts, err
	}

	s.say("More orders arrive. Then someone drops the table on every node.")
	moment, err := s.dropOrders(ctx, source, &counts)
	if err != nil {
		return counts, err
	}
	s.say("Getting it back, from the moment before.")
	recovered, err := s.recover(ctx, "pitr", "--target-time", moment, "--dir", filepath.Join(s.dir, "before"))
	if err != nil {
		return counts, err
	}
	if counts.Recovered, err = s.count(ctx, "the recovered copy", recovered); err != nil {
		return counts, err
	}
	if _, err := s.tidemark(ctx, true, "status"); err != nil {
		return counts, err
	}
	if counts.Forked != counts.Written || counts.Recovered != counts.AtDrop {
		return counts, fmt.Errorf("the copies do not have the source's rows: %+v", counts)
	}
	return counts, nil
}

// undoUpdate spoils the first node's orders, adds one more, and takes the mistake out again.
func (s *sandbox) undoUpdate(ctx context.Context, live node) error {
	s.say("On node %s, someone forgets a WHERE. Then work goes on.", nodeNames[0])
	for _, statement := range []string{"UPDATE orders SET item = 'oops'", "INSERT INTO orders (item) VALUES ('later')"} {
		fmt.Fprintf(s.Out, "  => %s;\n", statement)
		if _, err := live.value(ctx, statement); err != nil {
			return err
		}
	}
	s.say("Undoing the mistake on the live server.")
	if _, err := s.tidemark(ctx, true, "undo", "orders", "--source", string(live), "--work-dir", s.dir, "--yes"); err != nil {
		return err
	}
	old, errOld := formation{live}.sum(ctx, "SELECT count(*) FROM orders WHERE item = md5(id::text)")
	later, errLater := formation{live}.sum(ctx, "SELECT count(*) FROM orders WHERE item = 'later'")
	if err := errors.Join(errOld, errLater); err != nil {
		return err
	}
	if old != rowsEach || later != 1 {
		return fmt.Errorf("after the undo, %d orders have their old item, and %d are from later", old, later)
	}
	fmt.Fprintf(s.Out, "  all %d orders have their items back, and the later one is still there\n", old)
	return nil
}

// dropOrders adds more orders, counts them and drops the table. It returns a moment just before
// the drop.
func (s *sandbox) dropOrders(ctx context.Context, source formation, counts *Counts) (moment string, err error) {
	if err := addOrders(ctx, source); err != nil {
		return "", err
	}
	if counts.AtDrop, err = s.count(ctx, "the source", source); err != nil {
		return "", err
	}
	if moment, err = source[0].value(ctx, "SELECT now()"); err != nil {
		return "", err
	}
	fmt.Fprintln(s.Out, "  => DROP TABLE orders;")
	return moment, source.everywhere(ctx, "DROP TABLE orders")
}

func createTables(ctx context.Context, f formation) error {
	return f.everywhere(ctx, "CREATE TABLE public.orders (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, item text)",
		fmt.Sprintf("CREATE TABLE public.account AS SELECT %d AS balance", balance))
}

func addOrders(ctx context.Context, f formation) error {
	return f.everywhere(ctx, fmt.Sprintf("INSERT INTO orders (item) SELECT md5(i::text) FROM generate_series(1, %d) i", rowsEach))
}

// transfer moves money between pairs of nodes by two-phase commit, which leaves the total the
// same.
func transfer(ctx context.Context, f formation) error {
	for i := range transfers {
		pair := formation{f[i%len(f)], f[(i+1)%len(f)]}
		gid := fmt.Sprintf("'transfer-%d'", i)
		for side, amount := range []int{-i, i} {
			_, err := pair[side].value(ctx, "BEGIN", fmt.Sprintf("UPDATE account SET balance = balance + %d", amount), "PREPARE TRANSACTION "+gid)
			if err != nil {
				return err
			}
		}
		if err := pair.everywhere(ctx, "COMMIT PREPARED "+gid); err != nil {
			return err
		}
	}
	return nil
}

// count prints and returns a formation's rows, and checks that its money adds up.
func (s *sandbox) count(ctx context.Context, what string, f formation) (int, error) {
	rows, err := f.sum(ctx, "SELECT count(*) FROM orders")
	if err != nil {
		return 0, err
	}
	money, err := f.sum(ctx, "SELECT balance FROM account")
	fmt.Fprintf(s.Out, "  %s has %d rows in orders, and its accounts add up to %d\n", what, rows, money)
	if err == nil && money != balance*len(f) {
		err = fmt.Errorf("the accounts of %s do not add up to %d", what, balance*len(f))
	}
	return rows, err
}
