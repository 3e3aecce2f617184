// Package modeltest holds the one test in which all features meet. A seed draws a
// stack and its settings, and then a history of steps on it: requests, verbs, aging,
// restarts, crashes and trouble with the host's disk. The product's own stack and image
// run it, on real files.
//
//	model     the seeds that run; found has scripts of rare faults
//	history   the table of steps, and the run that draws from it
//	draw      stacks and settings
//	requests  reads and changes, and which of them may fail
//	verbs     what ctl and age do; array has those of an array
//	fault     injected faults
//	power     cuts of the emulated drive's power
//	restart   opening, closing, kills and power loss
//	checks    what must hold whenever the stack is idle
//	ledger    the plain array that says what each sector may hold
//	disk      a host disk that fills, fails and forgets what was not synced
//	loop      the serving loop and all goroutines, in an order that the seed decides
package modeltest
