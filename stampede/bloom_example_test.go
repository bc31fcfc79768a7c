package stampede_test

import (
	"fmt"
	"log"

	"github.com/shoalcache/shoal/stampede"
)

func ExampleBloom() {
	known, err := stampede.NewBloom(100_000, 0.001)
	if err != nil {
		log.Fatal(err)
	}
	for _, id := range []string{"41", "42"} { // every ID in the database
		known.Add(id)
	}

	// With shoal.CacheConfig{MayExist: known.MayContain}, only 42 is loaded.
	fmt.Println(known.MayContain("42"))
	fmt.Println(known.MayContain("99"))
	// Output:
	// true
	// false
}
