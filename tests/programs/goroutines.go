// Calls a leaf at every depth of a small stack, from many goroutines whose stacks lie side by side.
package main

import (
	"fmt"
	"sync"
)

var never int

//go:noinline
func leaf(n int) int { return n + 1 }

//go:noinline
func descend(depth int) int {
	if depth == 0 {
		return leaf(0)
	}
	return leaf(descend(depth - 1))
}

//go:noinline
func done() {}

func main() {
	var group sync.WaitGroup
	sums := make([]int, 200)
	for depth := range sums {
		group.Add(1)
		go func(depth int) {
			defer group.Done()
			for turn := 0; turn < 20; turn++ {
				sums[depth] += descend(depth)
			}
		}(depth)
	}
	group.Wait()
	done()
	total := never
	for _, sum := range sums {
		total += sum
	}
	fmt.Println("total", total)
}
