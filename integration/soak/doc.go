// Package soak tests the whole product under crashes, full disks, signals and
// its limits. A ledger holds what clients were promised and what the next hop
// got, and each test ends by reconciling the two. The tests need Linux, and the
// build tag interop or, for the long runs too, soak.
package soak
