package azurestore

import (
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

const (
	firstsString = connectionVariable + "=DefaultEndpointsProtocol=https;AccountName=first;AccountKey=sesame==;EndpointSuffix=core.windows.net"
	customString = connectionVariable + "=BlobEndpoint=https://blobs.test/;SharedAccessSignature=sv=1&sig=sesame"
	second       = accountVariable + "=second"
	secondsKey   = keyVariable + "=other"
)

func TestAccountsAndTheirCredentials(t *testing.T) {
	host := credential{method: asHost}
	for _, c := range []struct {
		query string
		env   []string
		where string
		want  credential
	}{
		{"?account=first", nil, "account=first", host},
		{"?endpoint=https://first.blob.core.windows.net/", []string{second, secondsKey}, "account=first", host},
		{"", []string{firstsString}, "account=first", credential{byKey, "sesame=="}},
		{"", []string{firstsString, second, secondsKey}, "account=first", credential{byKey, "sesame=="}},
		{"?account=second", []string{firstsString, second, secondsKey}, "account=second", credential{byKey, "other"}},
		{"?account=third", []string{firstsString, second, secondsKey}, "account=third", host},
		{"?account=third", []string{secondsKey}, "account=third", credential{byKey, "other"}},
		{"", []string{second, sasVariable + "=sig=a"}, "account=second", credential{bySAS, "sig=a"}},
		{"", []string{customString}, "endpoint=https://blobs.test", credential{bySAS, "sv=1&sig=sesame"}},
		{"?account=third", []string{customString}, "account=third", host},
		{"?endpoint=https://blobs.test", []string{second, secondsKey}, "account=second&endpoint=https://blobs.test", credential{byKey, "other"}},
		{"?endpoint=https://first-secondary.blob.core.windows.net", []string{firstsString}, "endpoint=https://first-secondary.blob.core.windows.net", credential{byKey, "sesame=="}},
		{"", []string{connectionVariable + "=accountname=first; accountkey=k; endpointsuffix=core.chinacloudapi.cn"}, "endpoint=https://first.blob.core.chinacloudapi.cn", credential{byKey, "k"}},
		{"", []string{endpointVariable + "=http://127.0.0.1:1/second", secondsKey}, "endpoint=http://127.0.0.1:1/second", credential{byKey, "other"}},
		{"?account=first", []string{endpointVariable + "=http://127.0.0.1:1/second", secondsKey}, "account=first", host},
		{"", []string{second, secretVariable + "=s", federatedVariable + "=/f"}, "account=second", credential{method: asPrincipal}},
		{"", []string{second, certificateVariable + "=/c"}, "account=second", credential{method: asPrincipal}},
		{"", []string{second, federatedVariable + "=/f"}, "account=second", credential{method: asWorkload}},
		{"", []string{second, clientVariable + "=id"}, "account=second", host},
	} {
		getenv := storetest.Environment(c.env...)
		place, err := readURL("azure://backups/pg/"+c.query, getenv)
		if err != nil || place.name() != "azure://backups/pg?"+c.where {
			t.Errorf("%q with %q is at %s, %v", c.query, c.env, place.name(), err)
			continue
		}
		if got, err := chooseCredential(place, getenv); err != nil || got != c.want {
			t.Errorf("%q with %q uses %+v, %v", c.query, c.env, got, err)
		}
		if again, err := readURL(place.name(), storetest.Environment()); err != nil || again != place {
			t.Errorf("the name %s leads to %+v, %v", place.name(), again, err)
		}
	}
}

func TestMistakes(t *testing.T) {
	for _, c := range []struct{ text, variable, says string }{
		{"azure://backups", "", "name the storage account"},
		{"azure://Backups", second, "small letters"},
		{"azure://first.blob.core.windows.net/backups", "", "azure://container/prefix?account=NAME"},
		{"azure://backups@first/pg", "", "azure://container/prefix?account=NAME"},
		{"azure://backups?sv=1&sig=sesame", second, sasVariable},
		{"azure://backups?endpoint=https://first.blob.core.windows.net/%3Fsig=sesame", "", "must end before"},
		{"azure://backups?endpoint=https://first.blob.core.windows.net/backups", "", "without the container"},
		{"azure://backups?account=sesame==", "", "3 to 24"},
		{"azure://backups?acount=first", "", `did you mean "account"`},
		{"azure://backups?access-tier=Archive", second, "hours of waiting"},
		{"azure://backups?access-tier=warm", second, "hot, cool or cold"},
		{"azure://backups?encryption-scope=https://vault/key", second, "encryption-scope"},
		{"azure://backups", connectionVariable + "=DefaultEndpointsProtocol=https", "in quotes"},
		{"azure://backups", connectionVariable + "=AccountKey=sesame", "needs AccountName"},
		{"azure://backups?endpoint=https://blobs.test", secondsKey, "needs the account's name"},
		{"azure://backups?endpoint=http://127.0.0.1:1/first", secretVariable + "=sesame", "only over https://"},
	} {
		getenv := storetest.Environment(c.variable)
		place, err := readURL(c.text, getenv)
		if err == nil {
			_, err = chooseCredential(place, getenv)
		}
		if err == nil || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), "sesame") {
			t.Errorf("%s with %s gives %v", c.text, c.variable, err)
		}
	}
}

// A location's URL leads back to it, whatever the environment has come to say.
func FuzzURL(f *testing.F) {
	f.Add("azure://backups/a b%2F?access-tier=Cool&encryption-scope=mine", "AccountName=first;AccountKey=k")
	f.Add("azure://backups", "BlobEndpoint=https://blobs.test/;SharedAccessSignature=sig=a")
	f.Add("azure://backups?endpoint=http://127.0.0.1:1/first", "")
	f.Fuzz(func(t *testing.T, text, connection string) {
		c, err := readURL(text, storetest.Environment(connectionVariable+"="+connection))
		if err != nil {
			return
		}
		again, err := readURL(c.url(), storetest.Environment(endpointVariable+"=https://other.blob.core.windows.net"))
		if err != nil || again != c {
			t.Errorf("%+v came back from %s as %+v, %v", c, c.url(), again, err)
		}
	})
}

func TestSASTokensAsPeopleCopyThem(t *testing.T) {
	const want = "se=2030-01-01T00%3A00Z&sig=a%2Bb%3D"
	for _, token := range []string{want, "?" + want, "https://first.blob.core.windows.net/backups?" + want, "sig=a+b=&se=2030-01-01T00:00Z"} {
		if got, err := readSAS(token); err != nil || got != want {
			t.Errorf("%s is read as %s, %v", token, got, err)
		}
	}
	if _, err := readSAS("sp=rl"); err == nil {
		t.Error("a token that a shell has cut is taken")
	}
}
