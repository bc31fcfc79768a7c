package datatype

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestEveryOperationHasAName(t *testing.T) {
	for op := range operations {
		assert.Equal(t, operations[op].run != nil, New(Op(op)).Name() != "", "operation %d, in name.go", op)
	}
}
