package certs

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
)

var oidSubjectAltName = asn1.ObjectIdentifier{2, 5, 29, 17}

// AllowLegacy adds TLS 1.0 and 1.1, RSA key exchange and the remaining CBC suites to some settings.
// crypto/tls still chooses the best that the peer has.
func AllowLegacy(c *tls.Config) {
	c.MinVersion = tls.VersionTLS10
	c.CipherSuites = nil
	for _, suite := range LegacySuites() {
		c.CipherSuites = append(c.CipherSuites, suite.ID)
	}
}

// LegacySuites returns every suite that AllowLegacy allows, which is all that crypto/tls has except RC4.
func LegacySuites() []*tls.CipherSuite {
	all := slices.Concat(tls.CipherSuites(), tls.InsecureCipherSuites())
	return slices.DeleteFunc(all, func(suite *tls.CipherSuite) bool { return strings.Contains(suite.Name, "_RC4_") })
}

// AllowCommonName makes a client's settings take the common name of a server's certificate that has no SAN.
// It must be called after ServerName and RootCAs have been set.
func AllowCommonName(c *tls.Config) {
	// crypto/tls cannot leave out the check of the name alone, so all of its verification is replaced.
	c.InsecureSkipVerify = true
	c.VerifyConnection = func(state tls.ConnectionState) error {
		return verifyServer(state.PeerCertificates, c.RootCAs, c.ServerName)
	}
}

func verifyServer(shown []*x509.Certificate, roots *x509.CertPool, host string) error {
	leaf := shown[0] // crypto/tls has already refused a server that shows none
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, intermediate := range shown[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	chains, err := leaf.Verify(options)
	switch {
	case err != nil:
		return err
	case hasSAN(leaf):
		return leaf.VerifyHostname(host)
	case !NamedOnlyByCommonName(leaf, host):
		return fmt.Errorf("the certificate has no SAN, and its common name is %q, not %s", leaf.Subject.CommonName, host)
	case !slices.ContainsFunc(chains, isUnconstrained):
		// crypto/x509 applies name constraints to SANs only, so a common name would get round them.
		return errors.New("the certificate has no SAN, and its authority has name constraints")
	}
	return nil
}

// NamedOnlyByCommonName reports whether a certificate has no SAN, and a common name that fits a host.
func NamedOnlyByCommonName(cert *x509.Certificate, host string) bool {
	var named x509.Certificate
	if ip := net.ParseIP(cert.Subject.CommonName); ip != nil {
		named.IPAddresses = []net.IP{ip}
	} else {
		named.DNSNames = []string{cert.Subject.CommonName}
	}
	return !hasSAN(cert) && named.VerifyHostname(host) == nil
}

func hasSAN(cert *x509.Certificate) bool {
	return slices.ContainsFunc(cert.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidSubjectAltName) })
}

func isUnconstrained(chain []*x509.Certificate) bool {
	return !slices.ContainsFunc(chain, func(c *x509.Certificate) bool {
		domains := len(c.PermittedDNSDomains) + len(c.ExcludedDNSDomains)
		networks := len(c.PermittedIPRanges) + len(c.ExcludedIPRanges)
		return domains+networks > 0
	})
}
