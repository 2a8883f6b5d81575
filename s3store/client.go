package s3store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/endpointcreds"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// Config says where a repository is. Credentials, region and certificates come
// from the environment and the files that every AWS tool reads.
type Config struct {
	Bucket string
	Prefix string
	// Endpoint is empty for AWS, or for the store that the environment names.
	Endpoint string

	// Region and Profile, if set, beat the environment's.
	Region, Profile string

	// Encryption is the store's own: AES256, aws:kms or aws:kms:dsse. KMSKey
	// alone means aws:kms. Without either, the bucket's default applies.
	Encryption, KMSKey string
	// StorageClass is for packs and WAL of 128 KiB or more.
	StorageClass string

	// Log is told of trouble with credentials. It may be nil.
	Log *slog.Logger `json:"-"`
}

// Check refuses what cannot work.
func (c Config) Check() error {
	switch {
	case c.Encryption != "" && !slices.Contains([]string{"AES256", "aws:kms", "aws:kms:dsse"}, c.Encryption):
		return fmt.Errorf("the store's encryption is AES256, aws:kms or aws:kms:dsse, and not %q", c.Encryption)
	case c.Encryption == "AES256" && c.KMSKey != "":
		return errors.New("a KMS key goes with aws:kms, and not with AES256")
	case c.StorageClass == "GLACIER", c.StorageClass == "DEEP_ARCHIVE":
		return fmt.Errorf("objects of class %s cannot be read without hours of waiting; use GLACIER_IR or a warmer class", c.StorageClass)
	}
	return httpstore.CheckEndpoint("S3", c.Endpoint, "https://s3.example.com:9000", "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
}

// Open returns the store. It makes one attempt per call and sets no deadlines;
// those belong to the retrying wrapper.
func Open(ctx context.Context, c Config) (store.Store, error) {
	return open(ctx, c, httpstore.DefaultIssuerLimits)
}

// load reads the environment and the files, as every AWS tool does.
func (c Config) load(ctx context.Context, timeout time.Duration) (aws.Config, error) {
	client := awshttp.NewBuildableClient().WithTimeout(timeout)
	cfg, err := config.LoadDefaultConfig(ctx,
		config.WithDefaultRegion("us-east-1"), config.WithRegion(c.Region), config.WithSharedConfigProfile(c.Profile),
		config.WithLogger(logging.Nop{}),
		config.WithEndpointCredentialOptions(func(o *endpointcreds.Options) { o.HTTPClient = client }),
		config.WithHTTPClient(client.WithTransportOptions(httpstore.Tune)))
	if err != nil {
		return cfg, fmt.Errorf("read the AWS configuration: %w", err)
	}
	return cfg, nil
}

func open(ctx context.Context, c Config, limits httpstore.IssuerLimits) (store.Store, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	cfg, err := c.load(ctx, limits.Request)
	if err != nil {
		return nil, err
	}
	b := &bucket{name: c.Bucket, config: c, credentials: newCredentials(limits, c.Log)}
	b.credentials.Fetch = func(ctx context.Context) (httpstore.Issued[aws.Credentials], error) { return issuedBy(ctx, cfg) }
	if err := b.credentials.First(ctx, "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"); err != nil {
		return nil, err
	}
	// Each renewal starts afresh, so that it shares nothing with one that hangs,
	// and finds keys that have been changed in a file.
	b.credentials.Fetch = func(ctx context.Context) (httpstore.Issued[aws.Credentials], error) {
		cfg, err := c.load(ctx, limits.Request)
		if err != nil {
			return httpstore.Issued[aws.Credentials]{}, err
		}
		return issuedBy(ctx, cfg)
	}

	if prefix := strings.Trim(c.Prefix, "/"); prefix != "" {
		b.prefix = prefix + "/"
	}
	b.client = s3.NewFromConfig(cfg, func(o *s3.Options) {
		if c.Endpoint != "" {
			o.BaseEndpoint = &c.Endpoint
		}
		o.Credentials = b.credentials
		// The SDK's retries share a quota that a long outage drains, and stop
		// at the response's headers.
		o.Retryer = aws.NopRetryer{}
		o.RetryMaxAttempts = 0
		// Checksum trailers break many other stores; see addChecksum.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		o.ContinueHeaderThresholdBytes = -1
		if shared, ok := o.HTTPClient.(*awshttp.BuildableClient); ok {
			// The client's timeout is meant only for requests for credentials.
			o.HTTPClient = shared.WithTimeout(0)
		}
		o.HTTPClient = headerReader{o.HTTPClient, b}
		if o.BaseEndpoint != nil {
			o.UsePathStyle = true
			o.APIOptions = append(o.APIOptions, dropAcceptEncoding)
		}
	})
	return b, nil
}

// dropAcceptEncoding keeps the header out of the request and its signature:
// Google's front end rewrites it and then rejects the signature.
func dropAcceptEncoding(stack *middleware.Stack) error {
	// Not every operation has this step, so its absence is no error.
	_, _ = stack.Finalize.Remove("DisableAcceptEncodingGzip")
	return nil
}

// withContentMD5 replaces the CRC on a batch delete with the Content-MD5 that
// older stores insist on and AWS still takes.
func withContentMD5(o *s3.Options) {
	o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
		_, _ = stack.Initialize.Remove("AWSChecksum:SetupInputContext")
		_, _ = stack.Build.Remove("AWSChecksum:RequestMetricsTracking")
		_, _ = stack.Finalize.Remove("AWSChecksum:ComputeInputPayloadChecksum")
		_, _ = stack.Finalize.Remove("addInputChecksumTrailer")
		return smithyhttp.AddContentChecksumMiddleware(stack)
	})
}

// headerReader learns the store's time and its make from the headers of its answers.
type headerReader struct {
	s3.HTTPClient
	bucket *bucket
}

func (c headerReader) Do(req *http.Request) (*http.Response, error) {
	resp, err := httpstore.Timed(c.HTTPClient, req, &c.bucket.clock, time.Second)
	if err == nil && resp.StatusCode < http.StatusInternalServerError {
		if server := resp.Header.Get("Server"); server != "" {
			c.bucket.server.Store(&server)
		}
	}
	return resp, err
}
