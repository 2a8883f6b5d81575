package restore

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// adaptTLS keeps TLS working. A key from outside the data directory is never
// captured, so such a node gets a certificate of its own.
func (n *Node) adaptTLS(passphrase bool) error {
	if err := n.adaptTrust(); err != nil {
		return err
	}
	if ssl, _ := n.config.tree.Get("ssl"); !pgconf.On(ssl) {
		return nil
	}
	if n.hasFile("ssl_cert_file", "server.crt") && n.hasFile("ssl_key_file", "server.key") && !passphrase {
		return nil
	}
	cert, key, err := selfSigned(string(n.spec.Node))
	if err != nil {
		return err
	}
	n.noteDifference(SettingDiffers, []string{"ssl_cert_file", "ssl_key_file"}, "TLS uses a new self-signed certificate, since the source's key is not in the backup")
	return errors.Join(n.install("ssl_cert_file", "tidemark.crt", cert), n.install("ssl_key_file", "tidemark.key", key))
}

// hasFile reports whether what a setting names is in the data directory.
func (n *Node) hasFile(setting, usual string) bool {
	name, _ := n.config.tree.Get(setting)
	name = cmp.Or(name, usual)
	_, err := os.Stat(n.path(name))
	return filepath.IsLocal(name) && err == nil
}

// install writes a file into the data directory, and points a setting at it.
func (n *Node) install(setting, name string, content []byte) error {
	n.config.tree.Set(setting, name)
	return n.cluster.User.WriteFile(n.path(name), content)
}

// adaptTrust carries over the authority for clients' certificates, but only with all
// of its revocation lists.
func (n *Node) adaptTrust() error {
	tree := n.config.tree
	captured := n.source.atTarget()
	isSet := func(setting string) bool {
		value, _ := tree.Get(setting)
		return value != ""
	}
	var err error
	if isSet("ssl_ca_file") && len(captured.CA) > 0 {
		err = n.install("ssl_ca_file", "tidemark-ca.crt", captured.CA)
	}
	if isSet("ssl_crl_file") && len(captured.CRL) > 0 {
		err = errors.Join(err, n.install("ssl_crl_file", "tidemark-ca.crl", captured.CRL))
	}
	lost := isSet("ssl_crl_file") && !n.hasFile("ssl_crl_file", "") && !n.userSets("ssl_crl_file")
	switch {
	case !isSet("ssl_crl_dir") || n.userSets("ssl_crl_dir"):
	case captured.CRLDir != nil:
		err = errors.Join(err, n.installRevocations(captured.CRLDir))
	default:
		lost = lost || !n.hasFile("ssl_crl_dir", "") || n.lacksPartOf("ssl_crl_dir")
	}
	if lost {
		n.dropAuthority()
	}
	return err
}

// lacksPartOf reports whether the backup may lack a file of the directory that a setting
// names. The lists in ssl_crl_dir are links as a rule, of which the first release kept no note.
func (n *Node) lacksPartOf(setting string) bool {
	dir, _ := n.config.tree.Get(setting)
	for _, path := range n.sourceInfo.Lacks {
		if within(string(path), filepath.Clean(dir)) {
			return true
		}
	}
	return n.source.Backup.Reach == 0
}

// installRevocations writes the captured revocation lists into a directory of the node's, and points
// ssl_crl_dir at it.
func (n *Node) installRevocations(lists map[string][]byte) error {
	const dir = "tidemark-crl"
	n.config.tree.Set("ssl_crl_dir", dir)
	err := errors.Join(os.RemoveAll(n.path(dir)), n.cluster.User.Mkdir(n.path(dir)))
	for name, list := range lists {
		if err == nil {
			err = n.cluster.User.WriteFile(n.path(dir, filepath.Base(name)), list)
		}
	}
	return err
}

// dropAuthority stops the node from trusting client certificates. It is called when a revocation list is
// lost, because the node would otherwise admit revoked certificates.
func (n *Node) dropAuthority() {
	settings := []string{"ssl_ca_file", "ssl_crl_file", "ssl_crl_dir"}
	if authority, _ := n.config.tree.Get("ssl_ca_file"); authority != "" {
		n.noteDifference(AccessDiffers, settings, "no client is admitted by its certificate: the source's revocation list (ssl_crl_file or ssl_crl_dir) is not to be had, so ssl_ca_file is dropped with it")
	}
	for _, setting := range settings {
		if !n.userSets(setting) {
			n.config.tree.Unset(setting)
		}
	}
}

// selfSigned returns a new certificate and its key, in PEM.
func selfSigned(name string) (cert, key []byte, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.ParseIP(loopback)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(10, 0, 0),
	}
	if cert, err = x509.CreateCertificate(rand.Reader, template, template, &private.PublicKey, private); err != nil {
		return nil, nil, err
	}
	key, err = x509.MarshalPKCS8PrivateKey(private)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), err
}
