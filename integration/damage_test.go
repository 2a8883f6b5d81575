package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/verify"
)

// damageCase is an object, and what harm to it must cost.
type damageCase struct {
	kind   string
	object func(*damageLab) string
	// loses is a moment that cannot be recovered without the object.
	loses func(*damageLab) time.Time
	// spares is a moment that can.
	spares func(*damageLab) time.Time
}

// damageOldPage is an index, which recoveries make again from the WAL.
const damageOldPage = "oldest journal page"

func damageCases() []damageCase {
	key := func(part string) func(*damageLab) string {
		return func(d *damageLab) string { return d.object(part) }
	}
	ofSecond := func(dir, name string) func(*damageLab) string {
		return func(d *damageLab) string { return d.object(dir + string(d.second.ID) + name) }
	}
	earliest := func(d *damageLab) time.Time { return d.window.From }
	between := func(d *damageLab) time.Time { return d.between }
	last := func(d *damageLab) time.Time { return d.last }
	return []damageCase{
		{"marker", key("/tidemark.json"), last, nil},
		{"system", key("/system"), last, nil},
		{"history", key("/timelines/"), last, earliest},
		{"whole segment", func(d *damageLab) string { return d.onlyWAL(d.betweenLSN, true) }, between, last},
		{"piece", func(d *damageLab) string { return d.onlyWAL(d.lastLSN, false) }, last, between},
		{"newest journal page", key("/journal/"), nil, between},
		{damageOldPage, func(d *damageLab) string { return d.Keys("/journal/")[0] }, nil, between},
		{"backup record", ofSecond("/backups/", ""), nil, last},
		{"facts", ofSecond("/data/", "/facts"), nil, last},
		{"manifest", ofSecond("/data/", "/manifest"), nil, last},
		{"pack", ofSecond("/data/", "/000000"), nil, last},
		{"pack of the first backup", func(d *damageLab) string { return d.object(string(d.first.ID) + "/000000") }, between, last},
		{"record of the first backup", func(d *damageLab) string { return d.object("/backups/" + string(d.first.ID)) }, between, last},
		{"lease", key("/lease"), nil, last},
	}
}

// Every harm is verified. At the small size, recoveries follow one harm to each
// object, and with -short only to an object whose loss costs a moment.
func TestDamageIsFoundAndNeverRestored(t *testing.T) {
	t.Parallel()
	sound, r := newDamageLab(t, harness.OnDisk), harness.Rand(t)
	for _, c := range damageCases() {
		chosen, skip := r.IntN(len(damageHarms)), testing.Short() && c.loses == nil
		for i, harm := range damageHarms {
			t.Run(c.kind+" "+harm.name, func(t *testing.T) {
				d, recovers := sound.copy(t), harness.Full() || i == chosen && !skip
				defer os.RemoveAll(d.Objects)
				path := c.object(d)
				harness.Check(t, harm.do(path))
				if recovers {
					d.recoverUnwarned(c)
				}
				key := strings.TrimPrefix(path, d.Objects+"/")
				if c.kind == "marker" { // without it there is no report to make
					d.Fails(1, key, "verify")
					return
				}
				if c.kind == damageOldPage && harm.name == "deleted" { // its name is lost with it
					d.Fails(1, "damaged object", "verify")
					proofEnds(d.Lab, d.server)
					return
				}
				if harm.name == "deleted" {
					d.wantNamed(c, key, "verify", "--json")
				}
				d.wantNamed(c, key, "verify", "--json", "--deep")
				windows := proofWindows(d.Status())
				if c.loses != nil && windows.Contains(c.loses(d)) || c.spares != nil && !windows.Contains(c.spares(d)) {
					t.Fatalf("the window was %v, and is %v", d.window, windows)
				}
				if recovers {
					proofEnds(d.Lab, d.server)
				}
			})
		}
	}
}

// recoverUnwarned recovers before verify has recorded the damage.
func (d *damageLab) recoverUnwarned(c damageCase) {
	d.Helper()
	if c.spares != nil {
		copied := d.At(c.spares(d))
		copied.Main().WantLedger(d.server.LedgerAt(c.spares(d)))
		copied.Remove()
	}
	if c.loses != nil {
		dir := d.Path("copy")
		p := d.Fails(1, "tidemark: ", "pitr", "--target-time", plan.Stamp(c.loses(d)), "--dir", dir)
		if _, err := os.Stat(filepath.Join(dir, "main", "global", "pg_control")); err == nil {
			d.Fatalf("it left a directory that could start: %s", p)
		}
	}
}

// wantNamed runs verify, which must blame the object and no other.
func (d *damageLab) wantNamed(c damageCase, key string, args ...string) {
	d.Helper()
	p := d.Fails(1, "damaged object", args...)
	found := harness.Decode[struct{ Nodes []verify.Report }](p).Nodes[0].Damage
	if len(found) == 0 || slices.ContainsFunc(found, func(f verify.Damage) bool { return !damageSameObject(f.Object, key) }) {
		d.Fatalf("it should name %s alone: %s", key, p)
	}
	var lost catalog.Periods
	for _, f := range found {
		lost = append(lost, f.Lost...)
	}
	if c.loses != nil && !lost.Contains(c.loses(d)) {
		d.Fatalf("it does not say that %s is lost: %s", plan.Stamp(c.loses(d)), p)
	}
	if c.spares != nil && lost.Contains(c.spares(d)) {
		d.Fatalf("it says that %s is lost: %s", plan.Stamp(c.spares(d)), p)
	}
}

// damageSameObject allows for missing WAL being named by its range, of which
// pieces may be left.
func damageSameObject(named, key string) bool {
	return named == key || strings.Contains(key, "/wal/") && filepath.Dir(named) == filepath.Dir(key) &&
		filepath.Base(named)[:3] == filepath.Base(key)[:3]
}
