package optimizer_test

import (
	"fmt"

	"github.com/harmonium-fs/harmonium/optimizer"
)

func ExamplePolicy() {
	policy, err := optimizer.New("lru")
	if err != nil {
		panic(err)
	}
	items := []optimizer.Item{{ID: 1, Bytes: 100, UsedAt: 10}, {ID: 2, Bytes: 100, UsedAt: 20}, {ID: 3, Bytes: 100, UsedAt: 30}}
	for i := range items {
		policy.Admit(&items[i])
	}
	policy.Use(&items[0], 40, 1)
	for item := policy.Evict(); item != nil; item = policy.Evict() {
		fmt.Println("contract", item.ID)
		policy.Leave(item, item.Bytes)
	}
	// Output:
	// contract 2
	// contract 3
	// contract 1
}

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
