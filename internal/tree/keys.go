package tree

// Keys appends the keys that p puts, inserts or deletes. It reports false if p also removes
// or replaces items by index, or empties the tree.
func (p Patch) Keys(keys []string) (_ []string, ok bool) {
	for in := (patchReader{rest: string(p)}); in.rest != ""; {
		step := in.rest[0]
		switch in.rest = in.rest[1:]; step {
		case stepCount:
			in.number(MaxLen)
		case stepPut:
			keys = append(keys, in.item().Key)
		case stepInsert:
			in.number(MaxLen)
			for count := in.number(MaxLen); count > 0 && !in.bad; count-- {
				keys = append(keys, in.item().Key)
			}
		case stepDelete:
			keys = append(keys, in.string(MaxItem))
		default:
			return keys, false
		}
	}
	return keys, true
}
