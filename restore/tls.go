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
	"time"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// adaptTLS keeps TLS working. A key from outside the data directory is never
// captured, so such a node gets a certificate of its own.
func (n *Node) adaptTLS(tree *pgconf.Tree, captured pgconf.Captured, passphrase bool) error {
	if ssl, _ := tree.Get("ssl"); !pgconf.On(ssl) {
		return nil
	}
	install := func(setting, name string, content []byte) error {
		if len(content) == 0 {
			return nil
		}
		tree.Set(setting, name)
		return n.cluster.User.WriteFile(n.path(name), content)
	}
	if err := errors.Join(install("ssl_ca_file", "tidemark-ca.crt", captured.CA), install("ssl_crl_file", "tidemark-ca.crl", captured.CRL)); err != nil {
		return err
	}
	present := func(setting, usual string) bool {
		name, _ := tree.Get(setting)
		_, err := os.Stat(n.path(cmp.Or(name, usual)))
		return err == nil
	}
	if present("ssl_cert_file", "server.crt") && present("ssl_key_file", "server.key") && !passphrase {
		return nil
	}
	cert, key, err := selfSigned(string(n.spec.Node))
	if err != nil {
		return err
	}
	n.notef("TLS uses a new self-signed certificate, since the source's key is not in the backup")
	return errors.Join(install("ssl_cert_file", "tidemark.crt", cert), install("ssl_key_file", "tidemark.key", key))
}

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
