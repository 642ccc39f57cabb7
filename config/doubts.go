package config

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"
)

// doubt is a warning about a value that is valid, but that was probably meant as something else.
type doubt struct{ summary, detail string }

// doubtAbout returns the doubt about one value of a setting, or nil.
func doubtAbout(setting, value string) *doubt {
	switch setting {
	case "client_id", "username", "cert", "listener":
		d := globDoubt(value, func(globs []string) string {
			return fmt.Sprintf(`write %s = %s, or split(",", env("NAME")) for a list in a variable`, setting, showList(globs))
		})
		if d != nil {
			d.detail += fmt.Sprintf(" If it is meant as it stands, write verbatim(%q).", value)
		}
		return d
	case "origins":
		if strings.Contains(value, ",") {
			return &doubt{"Several origins in one", fmt.Sprintf("%q is taken as one origin. Write origins = %s.", value, showList(splitList(value)))}
		}
	case "alpn":
		if strings.Contains(value, ",") {
			return &doubt{"Several names in one", fmt.Sprintf("%q is offered as one name. Write alpn = %s.", value, showList(splitList(value)))}
		}
	case "address", "addresses":
		return addressDoubt(value)
	}
	return nil
}

// CheckGlobFlag warns if the value of a flag that takes one glob looks like a list or another kind of pattern.
func CheckGlobFlag(flag, glob string, repeatable bool) Diagnostics {
	d := globDoubt(glob, func(globs []string) string {
		if !repeatable {
			return "run the command once for each of " + quoteAll(globs)
		}
		advice := "repeat the flag:"
		for _, g := range globs {
			advice += fmt.Sprintf(" %s %q", flag, g)
		}
		return advice
	})
	return d.forFlag(flag)
}

// CheckAddressFlag warns if the value of a flag is an address whose port seems to have become a part of its host.
func CheckAddressFlag(flag, address string) Diagnostics { return addressDoubt(address).forFlag(flag) }

func (d *doubt) forFlag(flag string) Diagnostics {
	if d == nil {
		return nil
	}
	return Diagnostics{{Warning: true, Summary: flag + ": " + d.summary, Detail: d.detail}}
}

var (
	// distinguishedName matches a name such as "CN=pump,O=Acme", whose commas are its own.
	distinguishedName = regexp.MustCompile(`^(\*[,/]?\s*)?[A-Za-z][\w.]*=|,\s*[A-Za-z]+=`)
	// regexpSyntax leaves out what real names have: the $ that ends a Windows machine account,
	// the backslash of DOMAIN\user, and the ".*" of a glob such as "plant.*".
	regexpSyntax = regexp.MustCompile(`^\^|[*+\])]\$$|(^|[^\pL\pN*])\.\*|\.\+|\\[dws]([+*{$]|$)|\\\.|\[[^\]]*\w-\w[^\]]*\]|[\])][+*?{]|\(.*\|.*\)`)
	// otherWildcard matches the wildcards of a shell, of MQTT and of SQL.
	otherWildcard = regexp.MustCompile(`\?($|[^\w]|\w*$)|\{.*,.*\}|(^|[/_.-])[#+](/|$)|^%|%$`)
	listSeparator = regexp.MustCompile(`[,;|\n]|\*\s+\S+\*`)
)

// globDoubt recognises the kinds of pattern that people take a glob for. howToList says how several globs are given.
func globDoubt(glob string, howToList func([]string) string) *doubt {
	const onlyStar = `Only * is special, and stands for any text, as in "sensor-*".`
	switch {
	case regexpSyntax.MatchString(glob):
		return &doubt{"A glob is not a regular expression", fmt.Sprintf("%q is matched character by character. %s", glob, onlyStar)}
	case distinguishedName.MatchString(glob):
		return nil
	case otherWildcard.MatchString(glob):
		return &doubt{"Unknown wildcard in a glob", fmt.Sprintf("%q is matched character by character. %s", glob, onlyStar)}
	case listSeparator.MatchString(strings.TrimSpace(glob)):
		return &doubt{"Several globs in one", fmt.Sprintf("%q is taken as one glob, with its commas or other separators. For a list, %s.", glob, howToList(splitList(glob)))}
	case strings.HasPrefix(glob, "!"):
		return &doubt{"A glob cannot be negated", fmt.Sprintf("%q matches only names that start with a !. To leave clients out, match them in an earlier policy.", glob)}
	case glob != strings.TrimSpace(glob):
		return &doubt{"Space around a glob", fmt.Sprintf("%q matches only names that have that space too. Write %q.", glob, strings.TrimSpace(glob))}
	}
	return nil
}

// splitList returns the entries of a list that was written as one text. Spaces separate them only if nothing else does.
func splitList(s string) (entries []string) {
	const separators = ",;|\n"
	if !strings.ContainsAny(s, separators) {
		return strings.Fields(s)
	}
	for entry := range strings.FieldsFuncSeq(s, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
		entries = append(entries, strings.TrimSpace(entry))
	}
	return entries
}

func showList(entries []string) string { return "[" + quoteAll(entries) + "]" }

func quoteAll(entries []string) string {
	quoted := make([]string, len(entries))
	for i, entry := range entries {
		quoted[i] = fmt.Sprintf("%q", entry)
	}
	return strings.Join(quoted, ", ")
}

// endsInNumber matches a host whose last label is a number, which no name in the DNS has.
var endsInNumber = regexp.MustCompile(`^(.+)\.(\d+)$`)

// addressDoubt recognises a port that was joined to its host in such a way that the whole is a valid host.
func addressDoubt(address string) *doubt {
	_, host, port, err := hostPort(address)
	if err != nil || strings.Contains(address, "[") {
		return nil
	}
	if _, err := netip.ParseAddr(host); err == nil {
		meant := bracketed(host)
		// A last group of fewer than four digits, as in "fd00::1:2", is more likely a part of the address.
		likelyPort := len(host)-strings.LastIndex(host, ":") > 4 || strings.HasPrefix(meant, "[::1]")
		if meant == "" || !likelyPort {
			return nil
		}
		return &doubt{"IPv6 address without brackets", fmt.Sprintf(
			"All of %q is taken as the address, with the default port. Write %q if it ends in a port, or else %q.", host, meant, "["+host+"]")}
	}
	parts := endsInNumber.FindStringSubmatch(host)
	if parts == nil {
		return nil
	}
	_, err = netip.ParseAddr(parts[1])
	isWholeHost := err == nil || !endsInNumber.MatchString(parts[1])
	if port == "" && isWholeHost {
		return &doubt{"A dot in place of a colon", fmt.Sprintf(
			"All of %q is taken as a host name. A colon comes before the port: %q.", host, net.JoinHostPort(parts[1], parts[2]))}
	}
	return &doubt{"Not an IP address", fmt.Sprintf(`%q is taken as a host name. An IPv4 address is four numbers up to 255, as in "192.0.2.1:1883".`, host)}
}
