package regions_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/backup"
	"github.com/shoalcache/shoal/region"
)

func (s *site) backup() *bytes.Buffer {
	s.t.Helper()
	var file bytes.Buffer
	s.done(backup.Write(s.t.Context(), s.node, &file))
	return &file
}

func TestARestoreInvalidatesItsKeysElsewhere(t *testing.T) {
	run(t, plan{mode: region.Invalidate}, func(t *testing.T, w *world) {
		a, b := w.in(eu), w.in(us)
		a.set("k", "saved")
		a.add("s", "saved")
		file := a.backup()
		w.catchUp()
		b.set("k", "later")
		b.add("s", "later")
		b.load("kept", "good")
		w.catchUp()

		a.done(backup.Restore(t.Context(), a.node, file))
		w.catchUp()
		require.Equal(t, []string{"saved", miss, "good"}, []string{a.get("k"), b.get("k"), b.get("kept")})
		require.Equal(t, []string{"saved"}, a.members("s"))
		require.Empty(t, b.members("s"))
	})
}

func TestARestoreIsMirroredAsNewWrites(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(t *testing.T, w *world) {
		a, b := w.in(eu), w.in(us)
		a.set("k", "saved", shoal.WithTags("t"))
		a.set("deleted", "saved")
		a.incr("n", 1)
		b.incr("n", 2)
		a.add("s", "kept", "removed")
		w.catchUp()
		file := a.backup()
		b.set("k", "later")
		b.set("other", "later")
		b.delete("deleted")
		b.incr("n", 10)
		b.remove("s", "removed")
		b.add("s", "later")
		w.catchUp()

		a.done(backup.Restore(t.Context(), a.node, file))
		w.catchUp()
		w.agree("k", "saved")
		w.agree("deleted", "saved")
		w.agree("other", "later")
		w.agreeOnCount("n", 3)
		w.agreeOnMembers("s", "kept", "removed")

		b.incr("n", 1)
		b.done(b.values.DeleteTag(t.Context(), "t"))
		w.catchUp()
		w.agreeOnCount("n", 4)
		w.agree("k", miss)
	})
}

func TestASetTooLargeForOneCallIsRestoredAndMirrored(t *testing.T) {
	run(t, plan{mode: region.Mirror, cache: shoal.CacheConfig{MaxBytes: 1 << 30}}, func(t *testing.T, w *world) {
		a, b, members := w.in(eu), w.in(us), keys(strings.Repeat("m", 4<<10), 4500)
		if testing.Short() {
			members = members[:500]
		}
		for i := 0; i < len(members); i += 500 {
			a.add("s", members[i:i+500]...)
		}
		file := a.backup()
		b.add("s", "later")
		w.catchUp()

		a.done(backup.Restore(t.Context(), a.node, file))
		w.catchUp()
		everywhere(w, len(members), func(s *site) int { return len(s.members("s")) })
		b.remove("s", members[0], members[len(members)-1])
		w.catchUp()
		everywhere(w, len(members)-2, func(s *site) int { return len(s.members("s")) })
	})
}
