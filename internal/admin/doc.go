// Package admin holds the operations of the admin API, which the commands, the
// console and HTTP clients all use. Each group of them is an api.Group with a
// file of its own, and the node gives it what it works on.
package admin
