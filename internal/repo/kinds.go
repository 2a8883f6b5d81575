package repo

import (
	"regexp"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file declares every kind of key in a repository; docs/format.md lists the same.
//
// A plain kind is one that needs nothing but its row here and an accessor. Mirroring,
// Object Lock, verification and expiry by age then find it through a Directory.

// HistoryKept is how long a formation's audit records and drills are kept.
const HistoryKept = 90 * 24 * time.Hour

// The kinds. Whatever goes through a directory's kinds does so in this order.
// A row that does not say otherwise is notCopied and notNeeded.
var (
	// Of the repository.
	markerKind = declare[notRecord](kind{scope: inRepository, name: markerKey, limit: smallRecord, need: neededAlways, expiry: never})
	spareKind  = declare[notRecord](kind{scope: inRepository, name: spareKey, limit: smallRecord, need: neededAlways, expiry: never})
	probeKind  = declare[notRecord](kind{scope: inRepository, name: probeKey, limit: smallRecord, copying: notCopied, need: notNeeded, expiry: never})

	// Of a formation.
	auditKind = declare[Audit](kind{
		scope: inFormation, name: "audit/", limit: smallRecord, copying: copiedPlainly,
		expiry: byAge, keptFor: HistoryKept,
	})
	drillKind = declare[Drill](kind{
		scope: inFormation, name: "drills/", limit: smallRecord, copying: copiedPlainly,
		expiry: byAge, keptFor: HistoryKept, keepsLastOfEach: IsCrossCheck,
	})
	rollKind = declare[Arrival](kind{scope: inFormation, name: "roll/", limit: smallRecord, copying: copiedPlainly, expiry: whenUnneeded})
	keptKind = declare[Kept](kind{
		scope: inFormation, name: "kept/", limit: smallRecord, copying: copiedPlainly, expiry: whenUnneeded,
	})
	releaseKind = declare[Release](kind{scope: inFormation, name: "released/", limit: smallRecord, copying: copiedPlainly, expiry: never})
	forkKind    = declare[any](kind{scope: inFormation, name: "forks/", limit: smallRecord, expiry: byItsWriter})
	requestKind = declare[Request](kind{scope: inFormation, name: "request", limit: smallRecord, expiry: never})
	renewalKind = declare[Lease](kind{scope: inFormation, name: "renewals/", limit: smallRecord, expiry: byItsWriter})

	// Of a node.
	arrivalKind = declare[Arrival](kind{
		scope: inNode, name: "arrived", limit: smallRecord, copying: copiedPlainly, need: neededAlways, expiry: never,
		remedy: "mend it from a mirror, or delete it, and the node counts as having always belonged",
	})
	policyKind = declare[Policy](kind{
		scope: inNode, name: "retention", limit: smallRecord, copying: copiedSpecially, need: neededAlways, expiry: never,
		remedy: "nothing expires until the node's agent is started with --retention, which writes it again",
	})
	leaseKind      = declare[Lease](kind{scope: inNode, name: "lease", limit: smallRecord, need: neededAlways, expiry: never})
	retirementKind = declare[Retirement](kind{
		scope: inNode, name: "retired", limit: smallRecord, expiry: never,
		remedy: "if the node has left, `tidemark expire --retire {node}` writes it again",
	})
	maintenanceKind = declare[Maintenance](kind{scope: inNode, name: "maintenance", limit: smallRecord, expiry: never})
	pauseKind       = declare[Pause](kind{
		scope: inNode, name: "pauses/", limit: smallRecord, copying: copiedPlainly, expiry: whenUnneeded,
		remedy: "the next expiry deletes it",
	})

	// Of a system.
	systemInfoKind = declare[SystemInfo](kind{
		scope: inSystem, name: "system", limit: smallRecord, copying: copiedSpecially, need: neededAlways, expiry: withSystem,
	})
	timelineKind = declare[notRecord](kind{
		scope: inSystem, name: "timelines/", limit: smallRecord, copying: copiedSpecially, need: neededAlways, expiry: withSystem,
	})
	walKind = declare[notRecord](kind{
		scope: inSystem, name: "wal/", limit: int(maxUnit), copying: copiedSpecially, need: neededByBackup, expiry: whenUnneeded,
	})
	breakKind = declare[Break](kind{
		scope: inSystem, name: "breaks/", limit: smallRecord, copying: copiedPlainly, need: neededAlways, expiry: withSystem,
	})
	journalKind = declare[JournalPart](kind{
		scope: inSystem, name: "journal/", limit: largeRecord, copying: copiedSpecially, need: neededByBackup, expiry: whenUnneeded,
	})
	changesKind = declare[wal.ChangeList](kind{scope: inSystem, name: "changes/", limit: largeRecord, expiry: whenUnneeded})
	listingKind = declare[WALListing](kind{scope: inSystem, name: "listings/", limit: smallRecord, expiry: byItsWriter})
	backupKind  = declare[Backup](kind{
		scope: inSystem, name: "backups/", limit: smallRecord, copying: copiedSpecially, need: neededByBackup, expiry: whenUnneeded,
	})
	membershipKind = declare[Membership](kind{
		scope: inSystem, name: "rosters/", limit: smallRecord, copying: copiedPlainly, need: neededAlways, expiry: withSystem,
	})
	configurationKind = declare[Configuration](kind{
		scope: inSystem, name: "configurations/", limit: largeRecord, copying: copiedPlainly, expiry: whenUnneeded,
		remedy: "recoveries use the settings from before it, and say so",
	})
	trimmedKind  = declare[struct{}](kind{scope: inSystem, name: "trimmed/", limit: smallRecord, copying: copiedPlainly, expiry: whenUnneeded})
	holdKind     = declare[Hold](kind{scope: inSystem, name: "holds/", limit: smallRecord, expiry: whenUnneeded})
	failoverKind = declare[Failover](kind{scope: inSystem, name: "failovers/", limit: smallRecord, expiry: withSystem})
	findingsKind = declare[Findings](kind{scope: inSystem, name: "findings", limit: largeRecord, copying: trueOfOneCopy, expiry: withSystem})

	// Of one backup of a system.
	manifestKind = declare[notRecord](kind{
		scope: inBackup, name: "manifest", limit: maxObject, copying: copiedSpecially, need: neededAlways, expiry: whenUnneeded,
	})
	sourceInfoKind = declare[SourceInfo](kind{
		scope: inBackup, name: "facts", limit: largeRecord, copying: copiedSpecially, need: neededAlways, expiry: whenUnneeded,
	})
	pendingKind = declare[struct{}](kind{scope: inBackup, name: "facts.pending", limit: smallRecord, expiry: whenUnneeded})
	packKind    = declare[notRecord](kind{
		scope: inBackup, numbered: true, limit: maxPackBytes, copying: copiedSpecially, need: neededByBackup, expiry: whenUnneeded,
	})
	receiptKind = declare[Receipt](kind{scope: inBackup, numbered: true, name: ReceiptSuffix, limit: largeRecord, expiry: whenUnneeded})
)

// kind is one row of the table.
type kind struct {
	scope scope
	// name is the key within the scope's directory. A name that ends in a slash is a
	// folder, and every key below it is of this kind.
	name string
	// numbered means that a decimal number comes before the name.
	numbered bool
	// limit is the most bytes that a reader accepts. It counts plain bytes, except for
	// manifests and packs, which are measured as they are stored.
	limit int

	copying copying
	need    need
	expiry  expiry

	// keptFor is the age at which a record expires, if the expiry is byAge.
	keptFor time.Duration
	// keepsLastOfEach, if it is set, divides the keys into two groups. Of the records
	// that are too old, the newest in each group is kept.
	keepsLastOfEach func(key string) bool

	// remedy is what verify advises when a record is damaged, with {node} standing for
	// the node's name. CheckRecords reads only the kinds that have one. The others
	// either have a check of their own in package verify, or are not checked.
	remedy string

	// check reads the kind's records in a directory. It is filled in by declare.
	check checkFunc
}

// scope is the directory in which a kind lives.
type scope int

const (
	inRepository scope = iota
	inFormation        // formations/F/
	inNode             // formations/F/nodes/N/
	inSystem           // formations/F/nodes/N/SYSTEM/
	inBackup           // formations/F/nodes/N/SYSTEM/data/ID/
)

// scopePattern matches the innermost scope's directory at the start of a key. It has one
// group for each scope below the repository.
var scopePattern = regexp.MustCompile(`^(formations/[^/]+/(nodes/[^/]+/(\d+/(data/[^/]+/)?)?)?)?`)

// copying says how a kind gets into mirrors.
type copying int

const (
	// notCopied kinds are read from the first copy alone. A mirror does get a marker, a
	// lease and a retirement, but those are written for it and not copied as bytes.
	notCopied copying = iota
	// trueOfOneCopy kinds are not copied, and count as absent when the repository is read
	// through its mirrors. What is damaged in one copy may be sound in the next.
	trueOfOneCopy
	// copiedPlainly kinds are copied to a mirror that lacks them. A sound record there is
	// never replaced, so this suits only records that do not change.
	copiedPlainly
	// copiedSpecially kinds have code of their own in package mirror, because they must
	// be copied in a certain order or can change.
	copiedSpecially
)

// need says whether a recovery needs a kind, so that Object Lock must protect it.
type need int

const (
	notNeeded need = iota
	// neededAlways kinds are needed whole by any backup that lies within their directory.
	neededAlways
	// neededByBackup kinds have some objects that a given backup needs and some that it does not.
	neededByBackup
)

// expiry says what deletes a kind.
type expiry int

const (
	// never means that expiry leaves the kind alone.
	never expiry = iota + 1
	// byItsWriter kinds are deleted by the code that writes them.
	byItsWriter
	// byAge kinds are folders of records that TimeName named. They are deleted after keptFor.
	byAge
	// whenUnneeded kinds have a rule of their own in package retention.
	whenUnneeded
	// withSystem kinds are deleted when the whole of their system is.
	withSystem
)

// notRecord is the type of the kinds that are not read as a Record.
type notRecord struct{}
