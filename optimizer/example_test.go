package optimizer_test

import (
	"fmt"

	"github.com/harmonium-fs/harmonium/optimizer"
)

// There is room for two items, and every other request is for the same one.
func ExampleSimulate() {
	var trace []optimizer.Request
	for _, item := range []uint32{0, 1, 0, 2, 0, 3, 0, 4} {
		trace = append(trace, optimizer.Request{Item: item, Bytes: 100, Uses: 1})
	}
	for _, policy := range []string{"lru", "fifo"} {
		result, err := optimizer.Simulate(trace, policy, 200)
		if err != nil {
			panic(err)
		}
		fmt.Println(policy, "misses", result.Misses, "of", result.Requests)
	}
	// Output:
	// lru misses 5 of 8
	// fifo misses 6 of 8
}
