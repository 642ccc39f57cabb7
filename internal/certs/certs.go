// Package certs reads PEM files into TLS settings.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
)

// Config returns settings for TLS 1.2 and up that show the certificate in certFile, and trust those in caFile
// on either side of a connection. Without a certFile none is shown, and without a caFile the system's are trusted.
func Config(certFile, keyFile, caFile string) (*tls.Config, error) {
	c := &tls.Config{MinVersion: tls.VersionTLS12}
	if certFile != "" {
		pair, err := tls.LoadX509KeyPair(certFile, keyFile)
		if err != nil {
			return nil, fmt.Errorf("%s and %s: %w", certFile, keyFile, err)
		}
		c.Certificates = []tls.Certificate{pair}
	}
	if caFile != "" {
		pem, err := os.ReadFile(caFile)
		if err != nil {
			return nil, err
		}
		roots := x509.NewCertPool()
		found := roots.AppendCertsFromPEM(pem)
		if !found {
			return nil, fmt.Errorf("%s holds no PEM certificate", caFile)
		}
		c.RootCAs = roots
		c.ClientCAs = roots
	}
	return c, nil
}
