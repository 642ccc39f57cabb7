package transport

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/mqtt-sluice/sluice/internal/certs"
)

// maxCommonName is far more than the 64 characters that X.509 allows, and fits both a CONNECT and a PROXY header.
const maxCommonName = 1024

var oidCommonName = asn1.ObjectIdentifier{2, 5, 4, 3}

// Certificate is what a connection keeps of its client's verified certificate.
type Certificate struct {
	// Sum is its hash.
	Sum [sha256.Size]byte
	// CommonName is empty if it has none that can be given to a broker.
	CommonName string

	serials    []certs.Serial
	tlsVersion uint16
	resumed    bool // it was shown in an earlier connection of the same TLS session
}

func newCertificate(state *tls.ConnectionState) *Certificate {
	leaf := state.PeerCertificates[0]
	return &Certificate{
		Sum:        sha256.Sum256(leaf.Raw),
		CommonName: usableCommonName(leaf),
		serials:    certs.Serials(state.VerifiedChains),
		tlsVersion: state.Version,
		resumed:    state.DidResume,
	}
}

// usableCommonName returns a certificate's common name if it is fit to be a username, and otherwise nothing.
// One with several has none, because programs disagree on which of them counts.
func usableCommonName(cert *x509.Certificate) string {
	count := 0
	for _, attribute := range cert.Subject.Names {
		if attribute.Type.Equal(oidCommonName) {
			count++
		}
	}
	name := cert.Subject.CommonName
	isText := utf8.ValidString(name) && !strings.ContainsFunc(name, unicode.IsControl)
	if count != 1 || !isText || len(name) > maxCommonName {
		return ""
	}
	return name
}

func certNames(cert *x509.Certificate) []string {
	names := []string{cert.Subject.CommonName}
	names = append(names, cert.DNSNames...)
	names = append(names, cert.EmailAddresses...)
	for _, uri := range cert.URIs {
		names = append(names, uri.String())
	}
	for _, ip := range cert.IPAddresses {
		names = append(names, ip.String())
	}
	return names
}
