package pg

import (
	"crypto/tls"
	"fmt"
	"strings"
	"testing"
)

func TestHostaddrGoesWithItsHost(t *testing.T) {
	for text, want := range map[string]string{
		"hostaddr=127.0.0.1,::1 port=1":                  "[127.0.0.1:1=127.0.0.1 [::1]:1=::1]",
		"host=a,b hostaddr=127.0.0.2,127.0.0.3 port=1,2": "[a:1=127.0.0.2 b:2=127.0.0.3]",
		"postgres://a:1/d?hostaddr=127.0.0.2":            "[a:1=127.0.0.2]",
	} {
		s, err := ParseSource(text)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, h := range s.Hosts() {
			config, err := h.config("d")
			if err != nil {
				t.Fatal(err)
			}
			addresses, _ := config.LookupFunc(t.Context(), h.Name)
			got = append(got, h.String()+"="+addresses[0])
		}
		if fmt.Sprint(got) != want {
			t.Errorf("%s gives %v", text, got)
		}
		// Another server of the same login must not be looked for at this one's address.
		if other, err := ParseSource(s.Hosts()[0].At("c", 3).Conninfo()); err != nil || other.Hosts()[0].address != "" {
			t.Errorf("%s, at another host: %+v, %v", text, other, err)
		}
	}
}

func TestKeywordsAreAppliedOrRefused(t *testing.T) {
	s, err := ParseSource("host=a sslmode=require ssl_min_protocol_version=TLSv1.3 keepalives=0 sslcrl=/nonexistent gsslib=x")
	if err != nil {
		t.Fatal(err)
	}
	if config, err := s.Hosts()[0].config("d"); err != nil || config.TLSConfig.MinVersion != tls.VersionTLS13 || len(config.RuntimeParams) != 1 {
		t.Errorf("got %+v, %v", config, err)
	}
	for _, text := range []string{"keepalives_idle=soon", "hostaddr=db1", "host=a,b hostaddr=127.0.0.1", "ssl_max_protocol_version=SSLv3", "gssencmode=require"} {
		if _, err := ParseSource(text); err == nil || !strings.Contains(err.Error(), "--source") {
			t.Errorf("%s: %v", text, err)
		}
	}
}
