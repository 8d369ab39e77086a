// An HTTP server that keeps its garbage collector and its scheduler busy.
package main

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
)

func main() {
	panic(http.ListenAndServe("127.0.0.1:"+os.Args[1], http.HandlerFunc(
		func(reply http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(reply, "%x", sha256.Sum256(make([]byte, 4096)))
		})))
}
