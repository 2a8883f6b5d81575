package pg

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// This file implements the libpq keywords that pgconn does not know, and would otherwise send to the server
// as settings.

// ignoredKeywords are the keywords that change nothing for Tidemark's connections.
var ignoredKeywords = []string{
	"replication", "hostaddr", "load_balance_hosts", "gsslib", "gssdelegation", "sslcompression", "sslkeylogfile", "tty", "authtype",
	"oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope", "scram_client_key", "scram_server_key",
}

// keywordVariables are the environment variables that stand in for keywords that are not given.
var keywordVariables = map[string]string{
	"hostaddr": "PGHOSTADDR", "gssencmode": "PGGSSENCMODE", "requirepeer": "PGREQUIREPEER", "sslcrl": "PGSSLCRL", "sslcrldir": "PGSSLCRLDIR",
	"ssl_min_protocol_version": "PGSSLMINPROTOCOLVERSION", "ssl_max_protocol_version": "PGSSLMAXPROTOCOLVERSION",
}

// takeKeyword removes a keyword from what is sent to the server. It returns the keyword's value or, if it was
// not given, that of its environment variable.
func takeKeyword(config *pgconn.Config, keyword string) string {
	value, given := config.RuntimeParams[keyword]
	delete(config.RuntimeParams, keyword)
	if !given {
		return os.Getenv(keywordVariables[keyword])
	}
	return value
}

// withAddresses pairs hosts with the addresses that hostaddr gives for them.
func withAddresses(hosts []Host, list string) ([]Host, error) {
	if list == "" {
		return hosts, nil
	}
	addresses := strings.Split(list, ",")
	if len(hosts) == 1 {
		hosts = slices.Repeat(hosts, len(addresses))
	}
	if len(hosts) != len(addresses) {
		return nil, fmt.Errorf("--source has %d hosts and %d values of hostaddr; give one for each", len(hosts), len(addresses))
	}
	for i, address := range addresses {
		if address != "" && net.ParseIP(address) == nil {
			return nil, fmt.Errorf("--source has the hostaddr %q, which is no IP address; a name goes in host", address)
		}
		hosts[i].address = address
		hosts[i].pinned = true
		if address != "" && hosts[i].Socket() {
			hosts[i].Name = address
		}
	}
	return hosts, nil
}

// applyKeywords applies those keywords to one host's configuration. If address is not empty, the host's name
// resolves to it.
func applyKeywords(config *pgconn.Config, address string) error {
	for _, keyword := range ignoredKeywords {
		takeKeyword(config, keyword)
	}
	if config.RuntimeParams["client_encoding"] == "auto" {
		takeKeyword(config, "client_encoding")
	}
	fallback := takeKeyword(config, "fallback_application_name")
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], fallback, "tidemark")
	if address != "" {
		config.LookupFunc = func(context.Context, string) ([]string, error) { return []string{address}, nil }
	}
	if takeKeyword(config, "gssencmode") == "require" {
		return errors.New("--source has gssencmode=require, and Tidemark has no GSSAPI encryption; use sslmode=verify-full")
	}
	if takeKeyword(config, "requiressl") == "1" {
		return errors.New("--source has requiressl, which is obsolete; use sslmode=require")
	}
	return errors.Join(applyDialing(config), applyTLS(config))
}

// applyDialing applies the keywords for keepalives, tcp_user_timeout and requirepeer.
func applyDialing(config *pgconn.Config) error {
	var failure error
	number := func(keyword string, usual int) int {
		text := takeKeyword(config, keyword)
		n, err := strconv.Atoi(cmp.Or(strings.TrimSpace(text), strconv.Itoa(usual)))
		if err != nil {
			failure = fmt.Errorf("--source has %s=%q; write a whole number", keyword, text)
		}
		return max(n, 0)
	}
	dialer := &net.Dialer{KeepAliveConfig: net.KeepAliveConfig{
		Enable:   number("keepalives", 1) != 0,
		Idle:     time.Duration(number("keepalives_idle", 0)) * time.Second,
		Interval: time.Duration(number("keepalives_interval", 0)) * time.Second,
		Count:    number("keepalives_count", 0),
	}}
	if !dialer.KeepAliveConfig.Enable {
		dialer.KeepAlive = -1
	}
	if milliseconds := number("tcp_user_timeout", 0); milliseconds > 0 {
		dialer.Control = func(network, _ string, raw syscall.RawConn) error {
			if network == "unix" {
				return nil
			}
			return raw.Control(func(fd uintptr) { setUserTimeout(int(fd), milliseconds) })
		}
	}
	peer := takeKeyword(config, "requirepeer")
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dialer.DialContext(ctx, network, address)
		if socket, ok := conn.(*net.UnixConn); ok && peer != "" {
			if err := checkPeer(socket, peer); err != nil {
				_ = conn.Close()
				return nil, err
			}
		}
		return conn, err
	}
	return failure
}

// checkPeer implements requirepeer: it checks that the wanted system user is at the other end of a socket.
func checkPeer(socket *net.UnixConn, want string) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var uid uint32
	errControl := raw.Control(func(fd uintptr) { uid, err = peerUID(int(fd)) })
	if errControl != nil || err != nil {
		return fmt.Errorf("requirepeer: %w", errors.Join(errControl, err))
	}
	if u, err := user.LookupId(fmt.Sprint(uid)); err != nil || u.Username != want {
		return fmt.Errorf("requirepeer is %q, and the server runs as another user (%d)", want, uid)
	}
	return nil
}

// tlsVersions has libpq's names for the versions of TLS, in lower case.
var tlsVersions = map[string]uint16{"": 0, "tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}

// applyTLS applies the keywords for TLS versions and revocation lists, to the first try at connecting and to
// every fallback.
func applyTLS(config *pgconn.Config) error {
	minVersion, okMin := tlsVersions[strings.ToLower(takeKeyword(config, "ssl_min_protocol_version"))]
	maxVersion, okMax := tlsVersions[strings.ToLower(takeKeyword(config, "ssl_max_protocol_version"))]
	if !okMin || !okMax {
		return errors.New("--source names an unknown version of TLS; write it like TLSv1.2")
	}
	lists, err := readRevocationLists(takeKeyword(config, "sslcrl"), takeKeyword(config, "sslcrldir"))
	if err != nil {
		return fmt.Errorf("--source names a revocation list that cannot be used: %w", err)
	}
	all := []*tls.Config{config.TLSConfig}
	for _, f := range config.Fallbacks {
		all = append(all, f.TLSConfig)
	}
	for _, c := range all {
		if c == nil {
			continue
		}
		c.MinVersion = minVersion
		c.MaxVersion = maxVersion
		if len(lists) > 0 {
			c.VerifyConnection = func(state tls.ConnectionState) error { return checkNotRevoked(state.PeerCertificates, lists) }
		}
	}
	return nil
}

// readRevocationLists reads the lists that sslcrl and sslcrldir name. It passes over a file that does not
// exist, as libpq does.
func readRevocationLists(file, dir string) ([]*x509.RevocationList, error) {
	files := []string{file}
	if dir != "" {
		found, _ := filepath.Glob(filepath.Join(dir, "*.r[0-9]*"))
		files = append(files, found...)
	}
	var lists []*x509.RevocationList
	for _, name := range files {
		data, err := smallfile.Read(name, smallfile.Document)
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			return nil, err
		}
		for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
			list, err := x509.ParseRevocationList(block.Bytes)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
			lists = append(lists, list)
		}
	}
	return lists, nil
}

// checkNotRevoked returns an error if a certificate of the chain is on a list of its issuer's.
func checkNotRevoked(chain []*x509.Certificate, lists []*x509.RevocationList) error {
	for _, cert := range chain {
		for _, list := range lists {
			revoked := func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(cert.SerialNumber) == 0 }
			if bytes.Equal(list.RawIssuer, cert.RawIssuer) && slices.ContainsFunc(list.RevokedCertificateEntries, revoked) {
				return fmt.Errorf("the certificate of %s is revoked", cert.Subject)
			}
		}
	}
	return nil
}
