package mqtttest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"time"

	"github.com/mqtt-sluice/sluice/internal/certs"
)

// Cert is a certificate and its key, in PEM files.
type Cert struct {
	File, KeyFile string
	BothFile      string // as HAProxy wants them

	parsed *x509.Certificate
	key    crypto.Signer
}

// NewAuthority returns a root certificate.
func NewAuthority(t T) *Cert { return newCert(t, nil, authorityTemplate("test authority")) }

// Intermediate returns an authority below this one.
func (ca *Cert) Intermediate(t T, name string) *Cert { return newCert(t, ca, authorityTemplate(name)) }

func authorityTemplate(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}
}

// IssueFrom returns a certificate with whatever a template has.
func (ca *Cert) IssueFrom(t T, template *x509.Certificate) *Cert { return newCert(t, ca, template) }

// IssueOld returns a certificate as old brokers have them, with an RSA key and no SAN.
func (ca *Cert) IssueOld(t T, name string) *Cert {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	Check(t, err)
	return certify(t, ca, &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour)}, key)
}

// Revoke returns, in PEM, a list that revokes some of this authority's certificates and expires after life.
func (ca *Cert) Revoke(t T, life time.Duration, revoked ...*Cert) []byte {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now().Add(-48 * time.Hour), NextUpdate: time.Now().Add(life)}
	for _, c := range revoked {
		entry := x509.RevocationListEntry{SerialNumber: c.parsed.SerialNumber, RevocationTime: list.ThisUpdate}
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, entry)
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, ca.parsed, ca.key)
	Check(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der})
}

// Parsed returns the certificate itself.
func (c *Cert) Parsed() *x509.Certificate { return c.parsed }

// Issue returns a certificate for a name or an IP address, for a server or a client, that ends after life.
func (ca *Cert) Issue(t T, name string, life time.Duration) *Cert {
	c := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(life)}
	if ip := net.ParseIP(name); ip != nil {
		c.IPAddresses = []net.IP{ip}
	} else {
		c.DNSNames = []string{name}
	}
	return newCert(t, ca, c)
}

// newCert makes a key and a certificate for it. Without an authority the certificate signs itself.
func newCert(t T, ca *Cert, template *x509.Certificate) *Cert {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Check(t, err)
	return certify(t, ca, template, key)
}

func certify(t T, ca *Cert, template *x509.Certificate, key crypto.Signer) *Cert {
	c := &Cert{parsed: template, key: key}
	template.NotBefore = time.Now().Add(-48 * time.Hour)
	if ca == nil {
		ca = c
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.parsed, key.Public(), ca.key)
	Check(t, err)
	c.parsed, err = x509.ParseCertificate(der)
	Check(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	Check(t, err)
	public := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	private := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret})
	c.File = WriteFile(t, "cert.pem", "%s", public)
	c.KeyFile = WriteFile(t, "key.pem", "%s", private)
	c.BothFile = WriteFile(t, "both.pem", "%s%s", public, private)
	return c
}

// Trust returns client settings that trust this authority, and show own unless that is nil.
func (ca *Cert) Trust(t T, own *Cert) *tls.Config {
	if own == nil {
		own = new(Cert)
	}
	c, err := certs.Config(own.File, own.KeyFile, ca.File)
	Check(t, err)
	c.ServerName = "127.0.0.1"
	return c
}

// Block returns a tls block that shows this certificate, with more settings.
func (c *Cert) Block(more string) string {
	return fmt.Sprintf("tls {\ncert_file = %q\nkey_file = %q\n%s\n}\n", c.File, c.KeyFile, more)
}
