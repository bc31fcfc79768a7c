package endpoint

import "fmt"

// For nested replies that need not be quick.
type (
	fields []any // a map, whose names and values alternate
	list   []any
)

// values appends strings, numbers, lists and fields.
func (c *conn) values(values ...any) {
	for _, v := range values {
		switch v := v.(type) {
		case string:
			c.Bulk(v)
		case int:
			c.Int(v)
		case int64:
			c.Int64(v)
		case list:
			c.Array(len(v))
			c.values(v...)
		case fields:
			c.Map(len(v) / 2)
			c.values(v...)
		default:
			panic(fmt.Sprintf("a %T has no place in a reply", v))
		}
	}
}
