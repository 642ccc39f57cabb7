// Package redisurl turns the cluster block's URL into a Redis client. Its errors never quote the URL,
// which may hold a password.
package redisurl

import (
	"crypto/tls"
	"errors"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/mqtt-sluice/sluice/internal/certs"
)

var errURL = errors.New("write it as redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS, " +
	"with special characters in the password percent-encoded, and only parameters that go-redis knows")

// Parse checks a URL and returns a function that makes its client. With a master_name parameter the URL names Sentinels.
func Parse(raw, caFile string) (open func() *redis.Client, err error) {
	u, err := url.Parse(raw)
	if err != nil || !strings.HasPrefix(u.Scheme, "redis") || u.Host == "" {
		return nil, errURL
	}
	var secure *tls.Config
	// The callers retry by themselves, and must be able to give up on time.
	if u.Query().Has("master_name") {
		o, err := redis.ParseFailoverURL(raw)
		if err != nil {
			return nil, errURL
		}
		if o.Password == "" {
			o.Username, o.Password = o.SentinelUsername, o.SentinelPassword
		}
		o.ContextTimeoutEnabled, o.MaxRetries, o.DialerRetries = true, 1, 1
		if secure, open = o.TLSConfig, func() *redis.Client { return redis.NewFailoverClient(o) }; secure != nil {
			secure.ServerName = "" // each server is checked under the name that it is dialled by
		}
	} else {
		o, err := redis.ParseURL(raw)
		if err != nil {
			return nil, errURL
		}
		o.ContextTimeoutEnabled, o.MaxRetries, o.DialerRetries = true, 1, 1
		o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
		secure, open = o.TLSConfig, func() *redis.Client { return redis.NewClient(o) }
	}
	if caFile == "" {
		return open, nil
	}
	if secure == nil {
		return nil, errors.New("ca_file needs a rediss:// URL")
	}
	roots, err := certs.Config("", "", caFile)
	if err != nil {
		return nil, err
	}
	secure.RootCAs = roots.RootCAs
	return open, nil
}
