package dashboard

import (
	"crypto/sha256"
	_ "embed" // the page's parts
	"encoding/base64"
	"strings"
)

var (
	//go:embed assets/page.html
	pageHTML string
	//go:embed assets/page.css
	pageCSS string
	//go:embed assets/icon.svg
	iconSVG string

	//go:embed assets/text.js
	textJS string
	//go:embed assets/model.js
	modelJS string
	//go:embed assets/health.js
	healthJS string
	//go:embed assets/plots.js
	plotsJS string
	//go:embed assets/slots.js
	slotsJS string
	//go:embed assets/tables.js
	tablesJS string
	//go:embed assets/panels.js
	panelsJS string
	//go:embed assets/main.js
	mainJS string
)

// page is the dashboard as one document. With no second file to fetch, it cannot
// be broken by the path that it is served under. No data is ever written into it.
type page struct {
	html   []byte
	policy string // lets only this script and style run, and talk only to their origin
}

func buildPage() page {
	// A browser hashes the text after turning CRLF, as from a checkout on Windows, into LF.
	style := strings.ReplaceAll(pageCSS, "\r", "")
	script := strings.ReplaceAll(textJS+modelJS+healthJS+plotsJS+slotsJS+tablesJS+panelsJS+mainJS, "\r", "")
	html := strings.NewReplacer(
		"{{icon}}", "data:image/svg+xml;base64,"+base64.StdEncoding.EncodeToString([]byte(iconSVG)),
		"<!-- style -->", "<style>"+style+"</style>",
		"<!-- script -->", `<script type="module">`+script+"</script>",
	).Replace(pageHTML)
	return page{
		html: []byte(html),
		policy: "default-src 'none'; script-src " + digest(script) + "; style-src " + digest(style) +
			"; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'" +
			"; frame-ancestors 'self'; require-trusted-types-for 'script'",
	}
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
