package report

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	chartWidth = 820
	charWidth  = 7 // a generous mean for 13px text
)

// A chart paints its own background, so it stays legible on a page whose theme
// differs from the one that the browser reports.
const style = `text{font:13px system-ui,sans-serif;fill:#1f2328}.title{font-size:15px;font-weight:600}` +
	`.page{fill:#fff}.rule{stroke:#d1d9e0}.mark{stroke:#1f2328;stroke-dasharray:4 3}` +
	`@media(prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117}.rule{stroke:#3d444d}.mark{stroke:#e6edf3}}`

// Mid-tones, which show on both backgrounds.
const (
	ourColour  = "#2f81f7"
	peerColour = "#8b949e"
)

var palette = [...]string{ourColour, "#e8830c", "#2da44e", "#d6569b", "#9a6fe0", "#17a5ad", "#e5484d", "#a88a1e"}

type canvas struct{ strings.Builder }

func newCanvas(title string, height float64) *canvas {
	c := new(canvas)
	c.add(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%.0f" viewBox="0 0 %[1]d %.0[2]f" role="img">`, chartWidth, height)
	c.add(`<title>%s</title><style>%s</style>`, html.EscapeString(title), style)
	c.add(`<rect class="page" width="100%%" height="100%%" rx="6"/>`)
	c.add(`<text class="title" x="16" y="26">%s</text>`, html.EscapeString(title))
	return c
}

func (c *canvas) add(format string, args ...any) { fmt.Fprintf(&c.Builder, format+"\n", args...) }

func (c *canvas) text(x, y float64, anchor, text string) {
	c.add(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, html.EscapeString(text))
}

func (c *canvas) line(class string, x1, y1, x2, y2 float64) {
	c.add(`<line class="%s" x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f"/>`, class, x1, y1, x2, y2)
}

func (c *canvas) end() string { return c.String() + "</svg>\n" }

func textWidth(s string) float64 { return float64(utf8.RuneCountInString(s) * charWidth) }

// Bars is a chart of horizontal bars from zero.
type Bars struct {
	Title string
	Unit  string  // follows each number directly
	Mark  float64 // where to draw a dashed line; 0: nowhere
	Bars  []Bar
}

// Bar is one figure.
type Bar struct {
	Label string
	Value float64
	Ours  bool // shoal's, and so in colour
}

// SVG draws the chart.
func (b *Bars) SVG() string {
	const top, pitch = 44.0, 28.0
	left, most := 0.0, max(b.Mark, math.SmallestNonzeroFloat32)
	for _, bar := range b.Bars {
		left, most = max(left, textWidth(bar.Label)+24), max(most, bar.Value)
	}
	scale := (chartWidth - left - 90) / most
	bottom := top + pitch*float64(len(b.Bars))
	c := newCanvas(b.Title, bottom+26)
	for i, bar := range b.Bars {
		y, colour := top+pitch*float64(i), peerColour
		if bar.Ours {
			colour = ourColour
		}
		c.text(left-8, y+18, "end", bar.Label)
		c.add(`<rect x="%.1f" y="%.1f" width="%.1f" height="20" rx="2" fill="%s"/>`, left, y+4, bar.Value*scale, colour)
		c.text(left+max(bar.Value, b.Mark)*scale+6, y+18, "start", Number(bar.Value)+b.Unit)
	}
	if b.Mark > 0 {
		x := left + b.Mark*scale
		c.line("mark", x, top, x, bottom)
		c.text(x, bottom+16, "middle", fmt.Sprintf("%g%s", b.Mark, b.Unit))
	}
	return c.end()
}

// Curves is a grid of small line charts of percentages, with one legend.
type Curves struct {
	Title  string
	Series []string // the last is a bound, and is drawn dashed
	X      []string
	Panels []Panel
}

// Panel is one of the small charts.
type Panel struct {
	Title  string
	Values [][]float64 // by series, then by X
}

// SVG draws the chart.
func (g *Curves) SVG() string {
	const across, width, height, top = 4, 200.0, 180.0, 90.0
	c := newCanvas(g.Title, top+height*math.Ceil(float64(len(g.Panels))/across))
	x, y := 16.0, 48.0
	for i, name := range g.Series {
		if x+textWidth(name)+30 > chartWidth {
			x, y = 16, y+20
		}
		c.add(`<path d="M%.0f %.0fh20" %s/>`, x, y, g.stroke(i))
		c.text(x+25, y+4, "start", name)
		x += textWidth(name) + 42
	}
	for i, p := range g.Panels {
		g.draw(c, p, 54+width*float64(i%across), top+height*float64(i/across)+20, width-64, height-60)
	}
	return c.end()
}

func (g *Curves) stroke(series int) string {
	if series == len(g.Series)-1 {
		return `fill="none" stroke-width="2" stroke-dasharray="4 3" stroke="` + peerColour + `"`
	}
	return `fill="none" stroke-width="2" stroke="` + palette[series%len(palette)] + `"`
}

func (g *Curves) draw(c *canvas, p Panel, left, top, width, height float64) {
	all := slices.Concat(p.Values...)
	low := math.Floor(slices.Min(all)/10) * 10
	high := max(math.Ceil(slices.Max(all)/10)*10, low+10)
	x := func(i int) float64 { return left + width*float64(i)/float64(max(len(g.X)-1, 1)) }
	y := func(v float64) float64 { return top + height*(high-v)/(high-low) }

	c.text(left+width/2, top-12, "middle", p.Title)
	for _, v := range []float64{low, (low + high) / 2, high} {
		c.line("rule", left, y(v), left+width, y(v))
		c.text(left-6, y(v)+4, "end", fmt.Sprintf("%.0f%%", v))
	}
	for i, label := range g.X {
		c.text(x(i), top+height+18, "middle", label)
	}
	for series, values := range slices.Backward(p.Values) { // the first ends on top
		var points []string
		for i, v := range values {
			points = append(points, fmt.Sprintf("%.1f,%.1f", x(i), y(v)))
		}
		c.add(`<polyline points="%s" %s/>`, strings.Join(points, " "), g.stroke(series))
	}
}
