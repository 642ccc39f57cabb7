package config

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	hcljson "github.com/hashicorp/hcl/v2/json"
)

// FindAdmin reads only the admin block of a file or a folder, whatever is wrong with the rest.
// A sluice that has refused a reload still runs, and this finds its port. It returns nil if the address cannot be told.
func FindAdmin(path string) *Admin {
	names, _ := Files(path) // without files there is no block to find
	for _, name := range names {
		raw, err := os.ReadFile(name)
		if err != nil {
			continue
		}
		body := newLoader().parse(name, raw)
		if body == nil {
			body = salvageAdmin(plain(raw))
		}
		content, _, _ := body.PartialContent(&hcl.BodySchema{Blocks: []hcl.BlockHeaderSchema{{Type: "admin"}}})
		if len(content.Blocks) > 0 {
			return readAdmin(content.Blocks[0])
		}
	}
	return nil
}

// readAdmin returns what can be read of an admin block, or nil if its address is in doubt.
func readAdmin(b *hcl.Block) *Admin {
	var address, token string
	var pprof bool
	l := newLoader()
	s := l.decode(b, []setting{text("address", &address), text("token", &token), flag("pprof", &pprof)})
	if !s.has("address") && !l.found.HasErrors() { // an error could be a misspelt address
		address = "127.0.0.1"
	}
	admin, err := SimpleAdmin(address)
	if err != nil {
		return nil
	}
	admin.Token = token
	admin.Pprof = pprof
	return admin
}

var (
	blockComment = regexp.MustCompile(`(?ms)^\s*/\*.*?\*/`)
	adminInHCL   = regexp.MustCompile(`(?m)^[ \t]*admin\s*\{`)
	adminInJSON  = regexp.MustCompile(`"admin"\s*:`)
)

// salvageAdmin returns a body with the admin block of a file that has syntax errors, or an empty one.
// It parses from where that block starts, because after an error the parser may skip the rest of a file.
func salvageAdmin(text string) hcl.Body {
	if isJSON(text) {
		return salvageJSONAdmin(text)
	}
	text = blockComment.ReplaceAllString(text, "")
	start := adminInHCL.FindStringIndex(text)
	if start == nil {
		return hcl.EmptyBody()
	}
	file, problems := hclsyntax.ParseConfig([]byte(text[start[0]:]), "", hcl.InitialPos)
	blocks := file.Body.(*hclsyntax.Body).Blocks
	if len(blocks) == 0 {
		return hcl.EmptyBody()
	}
	// An error on the address's line makes it unreliable. If no address was found, any error in the block may have hidden it.
	needed := blocks[0].Range()
	if address := blocks[0].Body.Attributes["address"]; address != nil {
		needed = address.Range()
	}
	for _, p := range problems {
		if p.Subject != nil && p.Subject.Start.Line >= needed.Start.Line && p.Subject.Start.Line <= needed.End.Line {
			return hcl.EmptyBody()
		}
	}
	return &hclsyntax.Body{Blocks: blocks[:1]}
}

func salvageJSONAdmin(text string) hcl.Body {
	start := adminInJSON.FindStringIndex(text)
	if start == nil {
		return hcl.EmptyBody()
	}
	var block json.RawMessage
	err := json.NewDecoder(strings.NewReader(text[start[1]:])).Decode(&block)
	if err != nil {
		return hcl.EmptyBody()
	}
	file, _ := hcljson.Parse([]byte(`{"admin":`+string(block)+"}"), "") // it has just been decoded
	return file.Body
}
