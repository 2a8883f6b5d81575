package integration

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/retention"
)

// ownBucket returns the lab on a bucket with Object Lock, in a server of its own.
func ownBucket(t *testing.T, options ...string) (*harness.Lab, *harness.S3Server, string) {
	t.Helper()
	l := harness.New(t, harness.OnDisk)
	server := harness.StartS3(t, append([]string{"--iam-dir", l.Mkdir("iam")}, options...)...)
	t.Cleanup(server.Stop)
	const bucket = "backups"
	_, err := server.Client().CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: aws.String(bucket), ObjectLockEnabledForBucket: aws.Bool(true)})
	harness.Check(t, err)
	l = l.With(append(harness.AWSEnv(server.URL), "TIDEMARK_REPO=s3://backups/pg")...)
	l.Objects = server.Dir + "/backups/pg"
	return l, server, bucket
}

// Every version is locked here, and a delete only hides it.
func TestVersionedBucketWithDefaultRetention(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, server, bucket := ownBucket(t, "posix", "--versioning-dir", t.TempDir())
	_, err := server.Client().PutObjectLockConfiguration(t.Context(), &s3.PutObjectLockConfigurationInput{Bucket: &bucket, ObjectLockConfiguration: &types.ObjectLockConfiguration{
		ObjectLockEnabled: types.ObjectLockEnabledEnabled,
		Rule:              &types.ObjectLockRule{DefaultRetention: &types.DefaultRetention{Mode: types.ObjectLockRetentionModeCompliance, Days: aws.Int32(1)}},
	}})
	harness.Check(t, err)
	s := proofServer(l)
	l.Protect(s)
	expiryAge(l, s)
	if l.Must("expire", "--retention", "1s"); len(l.Node("main").Backups) != 1 {
		t.Errorf("the backups are %+v", l.Node("main").Backups)
	}
	l.Must("verify", "--deep")
	proofEnds(l, s)
}

// Without versions, the store refuses to delete what is locked.
func TestExpiryCopesWithLockedObjects(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, server, bucket := ownBucket(t)
	s := proofServer(l)
	l.Protect(s)
	first := l.Node("main").Backups[0]
	expiryAge(l, s)
	second := expiryAge(l, s)
	hold := func(part string, status types.ObjectLockLegalHoldStatus) {
		key := strings.TrimPrefix(l.Keys(part)[0], server.Dir+"/backups/")
		_, err := server.Client().PutObjectLegalHold(t.Context(), &s3.PutObjectLegalHoldInput{Bucket: &bucket, Key: &key, LegalHold: &types.ObjectLockLegalHold{Status: status}})
		harness.Check(t, err)
	}
	expire := func() retention.Report {
		return harness.Decode[struct{ Nodes []retention.Report }](l.Must("expire", "--retention", "1s", "--json")).Nodes[0]
	}
	hold("/backups/"+string(first.ID), types.ObjectLockLegalHoldStatusOn)
	if r := expire(); r.Locked != 1 || len(r.Backups) != 1 || !l.Status().Earliest.Equal(first.Finished) {
		t.Fatalf("it did %+v, and left %s", r, l.Run("status"))
	}
	l.Must("verify", "--deep")
	proofEnds(l, s)

	hold("/backups/"+string(first.ID), types.ObjectLockLegalHoldStatusOff)
	hold("/wal/", types.ObjectLockLegalHoldStatusOn)
	if r := expire(); r.Locked != 1 || len(r.Backups) != 1 || !l.Status().Earliest.Equal(second.Finished) {
		t.Fatalf("it did %+v, and left %s", r, l.Run("status"))
	}
	l.Must("verify", "--deep")
}

func TestTheDocumentedPoliciesSuffice(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, server, bucket := ownBucket(t)
	var statements []map[string]json.RawMessage
	users := map[string]*harness.Lab{}
	for _, user := range []string{"agent", "reader"} {
		server.AddUser(t, user)
		users[user] = l.With("AWS_ACCESS_KEY_ID=" + user)
		text, err := os.ReadFile("../docs/examples/" + user + "-policy.json")
		harness.Check(t, err)
		var policy struct{ Statement []map[string]json.RawMessage }
		harness.Check(t, json.Unmarshal(text, &policy))
		for _, statement := range policy.Statement {
			statement["Principal"] = json.RawMessage(`"` + user + `"`)
			statements = append(statements, statement)
		}
	}
	policy, err := json.Marshal(struct{ Statement []map[string]json.RawMessage }{statements})
	harness.Check(t, err)
	_, err = server.Client().PutBucketPolicy(t.Context(), &s3.PutBucketPolicyInput{Bucket: &bucket, Policy: aws.String(string(policy))})
	harness.Check(t, err)

	s := proofServer(l)
	users["agent"].Protect(s)
	expiryAge(users["agent"], s)
	if users["agent"].Must("expire", "--retention", "1s"); len(l.Node("main").Backups) != 1 {
		t.Error("the agent's rights do not let it expire")
	}
	s.Enter(1)
	users["reader"].Recover("fork").Main().WantLedger(s.Ledger())
	users["reader"].Fails(1, "access denied", "backup", "--source", s.DSN)
	users["agent"].Fails(1, "access denied", "backup", "--source", s.DSN, "--repo", "s3://backups/elsewhere")
}

func TestStoreSideOptionsAreSent(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := proofServer(l)
	behind, proxy := l.Proxied()
	var mu sync.Mutex
	classes := map[string]string{}
	proxy.Set(func(r *http.Request) harness.Fault {
		mu.Lock()
		defer mu.Unlock()
		if r.Method == http.MethodPut {
			classes[crashKind(r)] = r.Header.Get("X-Amz-Storage-Class")
			if r.Header.Get("X-Amz-Server-Side-Encryption") != "aws:kms" || r.Header.Get("X-Amz-Server-Side-Encryption-Aws-Kms-Key-Id") != "alias/pg" {
				t.Errorf("%s has the headers %v", r.URL, r.Header)
			}
		}
		return harness.Pass
	})
	behind.Must("backup", "--source", s.DSN, "--s3-kms-key", "alias/pg", "--s3-storage-class", "standard_ia")
	if classes["PUT N.data.N.N"] != "STANDARD_IA" || classes["PUT lease"] != "" {
		t.Errorf("the classes were %v", classes)
	}
	l.Fails(2, "hours of waiting", "backup", "--source", s.DSN, "--s3-storage-class", "GLACIER")
}
