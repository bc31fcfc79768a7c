package codec

import "unsafe"

// Marshal is the package's [Marshal] for a frequent message. V must be a struct, with
// no custom codec.
func (c *Codec[V]) Marshal(v *V) ([]byte, error) {
	return encoder{omitEmpty: true}.encode(make([]byte, 0, 128), c.plan, unsafe.Pointer(v))
}
