package certs_test

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/certs"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func chain(members ...*Cert) (parsed []*x509.Certificate) {
	for _, c := range members {
		parsed = append(parsed, c.Parsed())
	}
	return parsed
}

func bundle(t *testing.T, authorities ...*Cert) string {
	var all []byte
	for _, c := range authorities {
		raw, err := os.ReadFile(c.File)
		Check(t, err)
		all = append(all, raw...)
	}
	return WriteFile(t, "ca.pem", "%s", all)
}

func der(list []byte) []byte {
	block, _ := pem.Decode(list)
	return block.Bytes
}

// expect checks that err has a text, or that there is none if the text is empty.
func expect(t *testing.T, what string, err error, text string) {
	t.Helper()
	if (err == nil) != (text == "") || !strings.Contains(fmt.Sprint(err), text) {
		t.Errorf("%s: got %v, want %q", what, err, text)
	}
}

func check(r *certs.Revocations, members ...*Cert) error {
	return r.Check(certs.Serials([][]*x509.Certificate{chain(members...)}))
}

func TestListsRevokeCertificatesAndAllBelowARevokedAuthority(t *testing.T) {
	root := NewAuthority(t)
	namesake := NewAuthority(t)
	plant := root.Intermediate(t, "plant")
	sold := root.Intermediate(t, "sold")
	belowSold := sold.Intermediate(t, "below sold")
	lost := plant.Issue(t, "lost", time.Hour)
	sameNumber := namesake.IssueFrom(t, &x509.Certificate{SerialNumber: sold.Parsed().SerialNumber})
	rootList := root.Revoke(t, time.Hour, sold)
	expiredList := plant.Revoke(t, -time.Hour, lost)
	authorities := bundle(t, belowSold, sold, plant, namesake, root)
	for format, lists := range map[string][]byte{
		"PEM": slices.Concat(rootList, []byte("a comment\n"), expiredList),
		"DER": slices.Concat(der(rootList), der(expiredList)),
	} {
		r, err := certs.LoadRevocations(WriteFile(t, "crl", "%s", lists), authorities)
		Check(t, err)
		expect(t, format+", not listed", check(r, plant.Issue(t, "kept", time.Hour), plant, root), "")
		expect(t, format+", another authority's with a listed number", check(r, sameNumber, namesake), "")
		expect(t, format+", on an expired list", check(r, lost, plant), "is revoked")
		expect(t, format+", below a listed authority", check(r, sold.Issue(t, "a", time.Hour), sold, root), "an authority that is revoked")
		expect(t, format+", in a chain that ends early", check(r, belowSold.Issue(t, "b", time.Hour), belowSold), "an authority that is revoked")
		if r.NextUpdate.IsZero() || r.NextUpdate.After(time.Now()) {
			t.Errorf("%s: the first list to expire does so at %v", format, r.NextUpdate)
		}
	}
}

func TestRevokingADeviceWithTheRootsOwnNumberLeavesTheOthersAlone(t *testing.T) {
	root := NewAuthority(t)
	lost := root.IssueFrom(t, &x509.Certificate{SerialNumber: root.Parsed().SerialNumber})
	r, err := certs.LoadRevocations(WriteFile(t, "crl", "%s", root.Revoke(t, time.Hour, lost)), root.File)
	Check(t, err)
	expect(t, "the device", check(r, lost, root), "is revoked")
	expect(t, "another", check(r, root.Issue(t, "kept", time.Hour), root), "")
}

func TestAnUnusableListIsAnError(t *testing.T) {
	ca := NewAuthority(t)
	good := ca.Revoke(t, time.Hour)
	for name, c := range map[string]struct {
		content []byte
		want    string
	}{
		"empty":         {nil, "cannot be read"},
		"text":          {[]byte("none so far"), "cannot be read"},
		"a certificate": {ca.Parsed().Raw, "cannot be read"},
		"cut PEM":       {slices.Concat(good, good[:100]), "cut short"},
		"cut DER":       {slices.Concat(der(good), der(good)[:50]), "cannot be read"},
		"a namesake's":  {slices.Concat(good, NewAuthority(t).Revoke(t, time.Hour)), `"CN=test authority" is not signed by any authority`},
	} {
		_, err := certs.LoadRevocations(WriteFile(t, "crl", "%s", c.content), ca.File)
		expect(t, name, err, c.want)
	}
}

func TestOpenSSLsVersion1ListIsRead(t *testing.T) {
	ca := NewAuthority(t)
	lost := ca.Issue(t, "lost", time.Hour)
	settings := WriteFile(t, "ca.cnf", "[ca]\ndefault_ca = own\n[own]\ndatabase = %s\ndefault_md = sha256\n", WriteFile(t, "index", ""))
	list := WriteFile(t, "crl.pem", "")
	for _, step := range [][]string{{"-revoke", lost.File}, {"-gencrl", "-crldays", "1", "-out", list}} {
		args := append([]string{"ca", "-config", settings, "-cert", ca.File, "-keyfile", ca.KeyFile}, step...)
		out, err := exec.CommandContext(t.Context(), Program(t, "openssl"), args...).CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
	}
	r, err := certs.LoadRevocations(list, ca.File)
	Check(t, err)
	expect(t, "the listed certificate", check(r, lost, ca), "is revoked")
}

func TestACommonNameStandsInOnlyForAMissingSAN(t *testing.T) {
	ca := NewAuthority(t)
	later := time.Now().Add(time.Hour)
	issue := func(by *Cert, name string, end time.Time, sans ...string) *Cert {
		return by.IssueFrom(t, &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: end, DNSNames: sans})
	}
	below := ca.Intermediate(t, "below")
	constrained := ca.IssueFrom(t, &x509.Certificate{
		Subject: pkix.Name{CommonName: "constrained"}, NotAfter: later, IsCA: true, BasicConstraintsValid: true, PermittedDNSDomains: []string{"other.example"},
	})
	for name, c := range map[string]struct {
		shown      []*x509.Certificate
		host, want string
	}{
		"its name":          {chain(issue(ca, "Broker.example", later)), "broker.example", ""},
		"a wildcard":        {chain(issue(ca, "*.plant.example", later)), "broker.plant.example", ""},
		"an address":        {chain(issue(ca, "127.0.0.1", later)), "127.0.0.1", ""},
		"an intermediate":   {chain(issue(below, "broker", later), below), "broker", ""},
		"a SAN":             {chain(issue(ca, "other", later, "broker")), "broker", ""},
		"another name":      {chain(issue(ca, "other", later)), "broker", `common name is "other"`},
		"another SAN":       {chain(issue(ca, "broker", later, "other")), "broker", "valid for other"},
		"expired":           {chain(issue(ca, "broker", time.Now().Add(-time.Hour))), "broker", "expired"},
		"another authority": {chain(issue(NewAuthority(t), "broker", later)), "broker", "unknown authority"},
		"name constraints":  {chain(issue(constrained, "broker", later), constrained), "broker", "name constraints"},
	} {
		settings := ca.Trust(t, nil)
		settings.ServerName = c.host
		certs.AllowCommonName(settings)
		expect(t, name, settings.VerifyConnection(tls.ConnectionState{PeerCertificates: c.shown}), c.want)
	}
}
