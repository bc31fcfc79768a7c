package endpoint

import "github.com/shoalcache/shoal/internal/redis/script"

// defineScripts must precede openRouter, which lets other members run scripts here.
func (s *Server) defineScripts() error {
	return script.Define(s.node, script.Config{
		Timeout: s.cfg.ScriptTimeout, Memory: s.cfg.ScriptMemory, Logger: s.log, Table: s.table,
		Show: s.showScripted, Select: s.cacheCalled,
	})
}

func (s *Server) cacheCalled(label string) (string, error) {
	db, err := s.router.Select(label)
	if err != nil {
		return "", err
	}
	return db.Name, nil
}
