package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

// adminClient sends requests to a running sluice.
type adminClient struct{ address, token string }

// configured returns the admin block of --config. Errors elsewhere in it do not matter, as a running sluice keeps its last good configuration.
func (a *adminPort) configured(cmd *cobra.Command) (*config.Admin, error) {
	cfg, found := config.Load(a.path)
	if cfg != nil && cfg.Admin == nil {
		return nil, errors.New("the configuration has no admin block, so there is no port to ask")
	}
	if cfg != nil {
		return cfg.Admin, nil
	}
	admin := config.FindAdmin(a.path)
	switch {
	case admin != nil:
		cmd.PrintErrf("sluice: the configuration has errors, which sluice validate lists. Asking %s, from its admin block.\n", admin.Address)
		return admin, nil
	case a.orDefault:
		cmd.PrintErrf("sluice: the configuration has errors, and its admin block cannot be read. Asking the default port, %s.\n", a.address)
		return &config.Admin{Address: a.address}, nil
	}
	_ = report(cmd, found) // the error below says more
	return nil, errors.New("the configuration does not tell where the admin port is: give it as --admin ADDRESS")
}

// flagAddress returns what follows "http://" in a request to --admin. It may have a path, as behind a reverse proxy.
func (a *adminPort) flagAddress() (string, error) {
	address := strings.TrimSuffix(strings.TrimPrefix(a.address, "http://"), "/")
	if doubts := config.CheckAddressFlag("--admin", address); len(doubts) > 0 {
		return "", fmt.Errorf("%s. %s", doubts[0].Summary, doubts[0].Detail)
	}
	_, notNumber := strconv.Atoi(address)
	lacksBrackets := strings.Count(address, ":") > 1 && !strings.ContainsAny(address, "[@")
	if notNumber != nil && !lacksBrackets && !strings.Contains(address, "://") {
		return address, nil
	}
	admin, err := config.SimpleAdmin(address)
	if err != nil {
		return "", err
	}
	return admin.Address, nil
}

// client works out the address and the token from the flags and the environment.
func (a *adminPort) client(cmd *cobra.Command) (adminClient, error) {
	address, err := a.flagAddress()
	if err != nil {
		return adminClient{}, err
	}
	c := adminClient{address: address, token: strings.TrimSpace(os.Getenv("SLUICE_ADMIN_TOKEN"))}
	if a.path != "" {
		admin, err := a.configured(cmd)
		if err != nil {
			return c, err
		}
		c.address = admin.Address
		c.token = cmp.Or(c.token, admin.Token)
	}
	// A port that listens on every interface is reached over loopback.
	if host, port, err := net.SplitHostPort(c.address); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		c.address = net.JoinHostPort("127.0.0.1", port)
	}
	return c, nil
}

// open returns the body of a successful answer, which may be read for as long as ctx lasts.
func (c adminClient) open(ctx context.Context, method, route string, body []byte) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://"+c.address+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	direct := http.Client{Transport: &http.Transport{ // no proxy from the environment
		DisableKeepAlives: true, DialContext: (&net.Dialer{Timeout: adminTimeout}).DialContext, ResponseHeaderTimeout: adminTimeout,
	}}
	response, err := direct.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no answer from the admin port (is sluice running, with an admin block?): %w", errors.Unwrap(err))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	complaint, _ := io.ReadAll(io.LimitReader(response.Body, 4<<10)) // the status says enough without it
	return nil, fmt.Errorf("%s: %s", plaintext.Escape(response.Status), plaintext.Escape(strings.TrimSpace(string(complaint))))
}

// read returns a whole answer.
func (c adminClient) read(ctx context.Context, method, route string, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	answer, err := c.open(ctx, method, route, body)
	if err != nil {
		return nil, err
	}
	defer answer.Close()
	return io.ReadAll(answer)
}

// call decodes a whole answer.
func (c adminClient) call(ctx context.Context, method, route string, body []byte, answer any) error {
	encoded, err := c.read(ctx, method, route, body)
	if err != nil {
		return err
	}
	err = json.Unmarshal(encoded, answer)
	if err != nil {
		return fmt.Errorf("the answer is not from a sluice admin port: %w", err)
	}
	return nil
}

// asker has the flags of every command that asks the admin port one thing and shows the answer.
type asker struct {
	adminPort
	asJSON bool
}

func (a *asker) flags(cmd *cobra.Command) {
	a.adminPort.flags(cmd)
	cmd.Flags().BoolVar(&a.asJSON, "json", false, "print JSON")
}

// ask fills answer, and prints it as JSON or with forPeople.
func (a *asker) ask(cmd *cobra.Command, method, route string, body []byte, answer any, forPeople func(io.Writer) error) error {
	client, err := a.client(cmd)
	if err != nil {
		return err
	}
	err = client.call(cmd.Context(), method, route, body, answer)
	if err != nil {
		return err
	}
	if a.asJSON {
		return printIndented(cmd.OutOrStdout(), answer)
	}
	return forPeople(cmd.OutOrStdout())
}

func printIndented(out io.Writer, answer any) error {
	encoded, err := json.MarshalIndent(answer, "", "  ")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "%s\n", plaintext.JSON(encoded))
	return err
}

// clientFilter has the flags that choose clients by globs.
type clientFilter struct{ clientIDs, usernames, sources []string }

func (f *clientFilter) flags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&f.clientIDs, "client-id", nil, "only the clients whose identifier matches this `GLOB`; may be repeated")
	cmd.Flags().StringArrayVar(&f.usernames, "username", nil, "only those whose username matches this `GLOB`; may be repeated")
	cmd.Flags().StringArrayVar(&f.sources, "source", nil, "only those from this IP `ADDRESS` or network; may be repeated")
	cmd.PersistentPreRun = func(cmd *cobra.Command, _ []string) {
		_ = report(cmd, checkGlobs("--client-id", f.clientIDs)) // these are only warnings
		_ = report(cmd, checkGlobs("--username", f.usernames))
	}
}

// warnOfGlob prints the warning, if there is one, about the value of a flag that cannot be repeated.
func warnOfGlob(cmd *cobra.Command, flag, glob string) {
	_ = report(cmd, config.CheckGlobFlag(flag, glob, false))
}

// checkGlobs returns the warnings about the values of a repeated flag.
func checkGlobs(flag string, globs []string) (warnings config.Diagnostics) {
	for _, glob := range globs {
		warnings = append(warnings, config.CheckGlobFlag(flag, glob, true)...)
	}
	return warnings
}

func (f *clientFilter) query() url.Values {
	return url.Values{"client_id": f.clientIDs, "username": f.usernames, "source": f.sources}
}

// cell makes a client's text fit for a table, in which an empty one would shift the columns.
func cell(text string) string { return cmp.Or(plaintext.Escape(text), "-") }
