package endpoint

import (
	"strings"

	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/script"
)

// defineScripts must precede openRouter, which lets other members run scripts here.
func (s *Server) defineScripts() error {
	s.lendToScripts()
	return script.Define(s.node, script.Config{
		Timeout: s.cfg.ScriptTimeout, Memory: s.cfg.ScriptMemory, Logger: s.log, Table: s.table,
		Show: s.showScripted, Select: s.cacheCalled, Omitted: func(args []string) bool { return unsupported(args) != "" },
	})
}

// lendToScripts gives a Run to the commands that ask no more of a connection than its
// database. A script has none, as its client may be another node's.
func (s *Server) lendToScripts() {
	for spec, e := range s.entries {
		if spec.Name == "cluster|keyslot" || strings.HasPrefix(spec.Name, "pubsub|") {
			spec.Run = func(call *command.Call) {
				c := &conn{s: s}
				c.db, c.RESP3 = database(call.Cache), call.RESP3
				e.handle(c, call.Args)
				call.Raw(string(c.B))
			}
		} else if spec.Name == "info" { // scripts call it for the version
			spec.Run = func(call *command.Call) {
				call.Verbatim("# Server\r\nredis_version:" + version + "\r\nredis_mode:cluster\r\nserver_name:shoal\r\n")
			}
		}
	}
}

func (s *Server) cacheCalled(label string) (string, error) {
	db, err := s.router.Select(label)
	if err != nil {
		return "", err
	}
	return db.Name, nil
}
