// Package redisurl turns the cluster block's URL into a Redis client. Its errors never quote the URL,
// which may hold a password.
package redisurl

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/mqtt-sluice/sluice/internal/certs"
)

var errURL = errors.New("write it as redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS, " +
	"with special characters in the password percent-encoded, and only parameters that go-redis knows")

const (
	// retries is low because the callers retry by themselves, and must be able to give up on time.
	retries = 1
	// connectionLife makes a server's name be resolved again. Nothing else shows that it has moved, if the old server still answers.
	connectionLife = 3 * time.Second
	// idleLife drops spare connections, each of which would cost a timeout once their server has frozen.
	idleLife = 1500 * time.Millisecond
	// sentinelPatience is short because the client tries a silent Sentinel four times before it asks the others.
	sentinelPatience = 500 * time.Millisecond
)

// Parse checks a URL and returns a function that makes its client. With a master_name parameter the URL names Sentinels.
func Parse(raw, caFile string) (open func() *redis.Client, err error) {
	u, err := url.Parse(raw)
	if err != nil || !strings.HasPrefix(u.Scheme, "redis") || u.Host == "" {
		return nil, errURL
	}
	var tlsConfig *tls.Config
	if u.Query().Has("master_name") {
		open, tlsConfig, err = parseSentinels(raw)
	} else {
		open, tlsConfig, err = parseServer(raw)
	}
	if err != nil {
		return nil, errURL
	}
	if caFile == "" {
		return open, nil
	}
	if tlsConfig == nil {
		return nil, errors.New("ca_file needs a rediss:// URL")
	}
	roots, err := certs.Config("", "", caFile)
	if err != nil {
		return nil, err
	}
	tlsConfig.RootCAs = roots.RootCAs
	return open, nil
}

// parseServer reads the URL of a single server. The client will use tlsConfig, which is nil without TLS.
func parseServer(raw string) (open func() *redis.Client, tlsConfig *tls.Config, err error) {
	o, err := redis.ParseURL(raw)
	if err != nil {
		return nil, nil, err
	}
	o.ContextTimeoutEnabled = true
	o.MaxRetries = retries
	o.DialerRetries = retries
	o.ConnMaxLifetime = cmp.Or(o.ConnMaxLifetime, connectionLife)
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return func() *redis.Client { return redis.NewClient(o) }, o.TLSConfig, nil
}

// parseSentinels is parseServer for a URL that names Sentinels.
func parseSentinels(raw string) (open func() *redis.Client, tlsConfig *tls.Config, err error) {
	o, err := redis.ParseFailoverURL(raw)
	if err != nil {
		return nil, nil, err
	}
	if o.Password == "" { // without credentials of its own, the master takes those of the Sentinels
		o.Username = o.SentinelUsername
		o.Password = o.SentinelPassword
	}
	o.ContextTimeoutEnabled = true
	o.MaxRetries = retries
	o.DialerRetries = retries
	o.ConnMaxIdleTime = cmp.Or(o.ConnMaxIdleTime, idleLife)
	o.ReadTimeout = cmp.Or(o.ReadTimeout, sentinelPatience)
	if o.TLSConfig != nil {
		o.TLSConfig.ServerName = "" // each server is checked under the name that it is dialled by
	}
	o.Dialer = dialer(max(o.ReadTimeout, sentinelPatience), o.TLSConfig)
	return func() *redis.Client { return redis.NewFailoverClient(o) }, o.TLSConfig, nil
}

// dialer bounds the dial of each Sentinel or master. The client's own dial timeout covers all those that one connection
// takes, so a Sentinel that is cut off would use it up every time.
func dialer(timeout time.Duration, tlsConfig *tls.Config) func(ctx context.Context, network, address string) (net.Conn, error) {
	plain := &net.Dialer{Timeout: timeout}
	if tlsConfig == nil {
		return plain.DialContext
	}
	secure := &tls.Dialer{NetDialer: plain, Config: tlsConfig}
	return secure.DialContext
}
