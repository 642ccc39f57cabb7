package certs

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"os"
	"slices"
	"time"
)

// keyID is the hash of an authority's public key. Names will not do, as two authorities may have the same.
type keyID [sha256.Size]byte

func keyOf(cert *x509.Certificate) keyID { return sha256.Sum256(cert.RawSubjectPublicKeyInfo) }

// Serial names a certificate as a revocation list does. It is small enough to keep for as long as a connection lasts.
type Serial struct {
	issuer keyID
	number string // hexadecimal
}

func newSerial(issuer *x509.Certificate, number *big.Int) Serial {
	return Serial{issuer: keyOf(issuer), number: number.Text(16)}
}

// Serials names the certificates of some verified chains, the peer's own first.
func Serials(chains [][]*x509.Certificate) []Serial {
	var serials []Serial
	for _, chain := range chains {
		if len(chain) == 1 { // the certificate is itself among the authorities
			serials = append(serials, newSerial(chain[0], chain[0].SerialNumber))
		}
		for i, issuer := range chain[1:] {
			serial := newSerial(issuer, chain[i].SerialNumber)
			if !slices.Contains(serials, serial) {
				serials = append(serials, serial)
			}
		}
	}
	return serials
}

// Revocations is what the lists in one file revoke. A nil one revokes nothing.
type Revocations struct {
	serials     map[Serial]bool
	authorities map[keyID]bool // those that are trusted and also revoked
	// NextUpdate is when the first of the lists expires, or zero if none does. An expired list still revokes.
	NextUpdate time.Time
}

// revocationList is the older of the standard library's two types. The newer one cannot read
// a version 1 list, which is what "openssl ca -gencrl" writes unless it is set up to number its lists.
type revocationList = pkix.CertificateList //nolint:staticcheck // see above

// LoadRevocations reads one or more lists, in PEM or DER. Each must be signed by an authority in caFile.
func LoadRevocations(crlFile, caFile string) (*Revocations, error) {
	authorities, err := readAuthorities(caFile)
	if err != nil {
		return nil, err
	}
	raw, err := os.ReadFile(crlFile)
	if err != nil {
		return nil, err
	}
	lists, err := parseLists(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", crlFile, err)
	}
	r := &Revocations{serials: map[Serial]bool{}, authorities: map[keyID]bool{}}
	for _, list := range lists {
		signer := slices.IndexFunc(authorities, func(authority *x509.Certificate) bool {
			return authority.CheckCRLSignature(list) == nil //nolint:staticcheck // it goes with revocationList
		})
		if signer < 0 {
			return nil, fmt.Errorf("%s: the list of %q is not signed by any authority in %s", crlFile, list.TBSCertList.Issuer.String(), caFile)
		}
		r.add(list, authorities[signer])
	}
	r.markAuthorities(authorities)
	return r, nil
}

func (r *Revocations) add(list *revocationList, signer *x509.Certificate) {
	for _, entry := range list.TBSCertList.RevokedCertificates {
		r.serials[newSerial(signer, entry.SerialNumber)] = true
	}
	next := list.TBSCertList.NextUpdate
	isFirst := r.NextUpdate.IsZero() || next.Before(r.NextUpdate)
	if !next.IsZero() && isFirst {
		r.NextUpdate = next
	}
}

// markAuthorities finds the trusted authorities that are revoked, or were issued by one that is.
// A verified chain may end at such an authority, and then does not show who issued it.
func (r *Revocations) markAuthorities(authorities []*x509.Certificate) {
	for found := true; found; {
		found = false
		for _, authority := range authorities {
			revokedBy := func(issuer *x509.Certificate) bool {
				// A home-made authority may have given a device the number that its own certificate has.
				isItself := keyOf(issuer) == keyOf(authority)
				return !isItself && r.revokes(newSerial(issuer, authority.SerialNumber)) && isSignedBy(authority, issuer)
			}
			if !r.authorities[keyOf(authority)] && slices.ContainsFunc(authorities, revokedBy) {
				r.authorities[keyOf(authority)] = true
				found = true
			}
		}
	}
}

func isSignedBy(cert, issuer *x509.Certificate) bool {
	return issuer.CheckSignature(cert.SignatureAlgorithm, cert.RawTBSCertificate, cert.Signature) == nil
}

func (r *Revocations) revokes(s Serial) bool { return r.serials[s] || r.authorities[s.issuer] }

// Check takes what Serials returned for a peer, and returns an error if any of them is revoked.
func (r *Revocations) Check(serials []Serial) error {
	switch {
	case r == nil || !slices.ContainsFunc(serials, r.revokes):
		return nil
	case r.serials[serials[0]]:
		return fmt.Errorf("the certificate with serial number 0x%s is revoked in crl_file", serials[0].number)
	}
	return fmt.Errorf("the certificate with serial number 0x%s is from an authority that is revoked in crl_file", serials[0].number)
}

// readAuthorities skips what it cannot parse, as the pool that Config fills from the same file does.
func readAuthorities(caFile string) ([]*x509.Certificate, error) {
	raw, err := os.ReadFile(caFile)
	if err != nil {
		return nil, err
	}
	var authorities []*x509.Certificate
	for _, der := range pemBlocks(raw, "CERTIFICATE") {
		authority, err := x509.ParseCertificate(der)
		if err == nil {
			authorities = append(authorities, authority)
		}
	}
	return authorities, nil
}

func parseLists(raw []byte) ([]*revocationList, error) {
	der := raw
	if begun := bytes.Count(raw, []byte("-----BEGIN X509 CRL")); begun > 0 {
		blocks := pemBlocks(raw, "X509 CRL")
		if len(blocks) < begun { // the PEM decoder passes over a damaged block in silence
			return nil, errors.New("a revocation list in it is damaged or cut short")
		}
		der = slices.Concat(blocks...)
	}
	var lists []*revocationList
	for len(der) > 0 || len(lists) == 0 {
		list := new(revocationList)
		rest, err := asn1.Unmarshal(der, list)
		if err != nil {
			return nil, errors.New("it cannot be read as revocation lists in PEM or DER")
		}
		lists = append(lists, list)
		der = rest
	}
	return lists, nil
}

func pemBlocks(raw []byte, kind string) (contents [][]byte) {
	for {
		block, rest := pem.Decode(raw)
		if block == nil {
			return contents
		}
		if block.Type == kind {
			contents = append(contents, block.Bytes)
		}
		raw = rest
	}
}
