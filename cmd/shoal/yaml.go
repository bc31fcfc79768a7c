package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

// parseYAML reads a file of settings. Values stay text, since each setting knows its own
// type: so a password of digits keeps its zeroes, and "no" is not made false. No error
// repeats a value.
func parseYAML(data []byte) (map[string]any, error) {
	// What is pasted from a page may have spaces that do not break, and that YAML takes for letters.
	data = regexp.MustCompile(`(?m)^[ \x{a0}]*(-|[\w.-]+:)?[ \x{a0}]*`).ReplaceAllFunc(data, func(start []byte) []byte {
		return bytes.ReplaceAll(start, []byte("\u00a0"), []byte(" "))
	})
	var values map[string]any
	for in := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var document yaml.Node
		if err := in.Decode(&document); errors.Is(err, io.EOF) {
			return values, nil
		} else if err != nil {
			return nil, explainYAML(err, data)
		}
		top := document.Content[0]
		switch {
		case top.ShortTag() == "!!null":
			continue
		case top.Kind != yaml.MappingNode:
			return nil, fmt.Errorf("line %d is not a setting; write each as in \"max-bytes: 1GiB\", with a colon and a space", top.Line)
		case values != nil:
			return nil, fmt.Errorf("line %d starts a second document; put all the settings in one", top.Line)
		}
		budget := 100_000
		all, err := plainValue(top, "", &budget)
		if err != nil {
			return nil, err
		}
		values = all.(map[string]any)
	}
}

func explainYAML(err error, data []byte) error {
	text := strings.TrimPrefix(err.Error(), "yaml: ")
	switch tabbed := regexp.MustCompile(`(?m)^ *\t[ \t]*[^\s#]`).FindIndex(data); {
	case strings.Contains(text, "anchor"):
		return errors.New("a value starts with * or &, which YAML takes for a reference; put it in quotes")
	case strings.Contains(text, "UTF-"), strings.Contains(text, "control characters"):
		return errors.New("it is not text in UTF-8; save it as that")
	case bytes.Contains(data, []byte("```")):
		return errors.New("it has the ``` that Markdown puts around code; remove those lines")
	case tabbed != nil:
		return fmt.Errorf("line %d is indented with a tab, which YAML forbids; use spaces", 1+bytes.Count(data[:tabbed[0]], []byte("\n")))
	}
	return fmt.Errorf("it is not YAML: %s; write each setting as in \"max-bytes: 1GiB\", and put a value with punctuation in quotes", text)
}

// plainValue returns a string, a list, a map or nil. budget ends references that loop or multiply.
func plainValue(n *yaml.Node, name string, budget *int) (_ any, err error) {
	secret := strings.Contains(folded(name), "password") || strings.Contains(folded(name), "secret")
	switch *budget--; {
	case *budget < 0:
		return nil, errors.New("it has too many values, or a reference to itself")
	case n.Kind == yaml.AliasNode:
		return plainValue(n.Alias, name, budget)
	case !strings.HasPrefix(n.ShortTag(), "!!"), secret && n.ShortTag() == "!!null":
		return nil, fmt.Errorf("line %d: %.80q has no value, or one that starts with #, & or !; put it in quotes, or remove the line", n.Line, name)
	case n.ShortTag() == "!!null":
		return nil, nil
	case n.Kind == yaml.SequenceNode:
		list := make([]any, len(n.Content))
		for i := 0; i < len(list) && err == nil; i++ {
			list[i], err = plainValue(n.Content[i], name, budget)
		}
		return list, err
	case n.Kind == yaml.MappingNode:
		section := map[string]any{}
		for i := 0; i < len(n.Content) && err == nil; i += 2 {
			key := n.Content[i]
			if _, twice := section[key.Value]; twice {
				return nil, fmt.Errorf("line %d: %.80q is set twice; remove one", key.Line, key.Value)
			}
			section[key.Value], err = plainValue(n.Content[i+1], key.Value, budget)
		}
		return section, err
	case n.Style == 0 && strings.IndexAny(n.Value, "“”„‘’") == 0:
		return nil, fmt.Errorf("line %d: %.80q has curly quotes around its value; use straight ones", n.Line, name)
	case regexp.MustCompile(`^\$\{\w+\}$`).MatchString(n.Value):
		return nil, fmt.Errorf("line %d: %.80q names a variable, and the file is not expanded; set the setting's own SHOAL_ variable", n.Line, name)
	}
	return n.Value, nil
}
