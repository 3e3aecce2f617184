package flashemu_test

import (
	"errors"
	"fmt"
	"log"
	"syscall"

	"flashemu"
)

// A test of how a program copes with a block that it cannot read.
func Example() {
	drive, err := flashemu.Start(flashemu.Config{Profile: "tlc", Size: 256 << 20, Set: []string{"timing.read=80us"}})
	check(err)
	defer func() { check(drive.Close()) }()

	block := make([]byte, 4096)
	copy(block, "hello")
	_, err = drive.WriteAt(block, 1<<20)
	check(err)

	check(drive.Inject("unreadable 1MiB 4KiB"))
	_, err = drive.ReadAt(block, 1<<20)
	fmt.Println("I/O error:", errors.Is(err, syscall.EIO))

	check(drive.ClearFaults())
	clear(block)
	_, err = drive.ReadAt(block, 1<<20)
	check(err)
	fmt.Printf("read back: %s\n", block[:5])

	stats, err := drive.Stats()
	check(err)
	fmt.Println("bytes written:", stats.HostBytesWritten)
	// Output:
	// I/O error: true
	// read back: hello
	// bytes written: 4096
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
