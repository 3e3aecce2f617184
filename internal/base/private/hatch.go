// Package private is how this module reaches the parts of the public packages that
// are no promise to users: saving, aging and the like. A public type embeds a
// [Door] under an unexported name, and [Of] gives what lies behind it. For an
// ftl.Drive that is a [Drive]. For a raid.Array and an nvmm.Volume it is the type
// in their package's inside.go, whose methods name that package's types.
package private

// A Door holds the inside of the type that embeds it. It has no exported field or
// method, so it adds nothing to that type's API.
type Door[T any] struct{ inside T }

// To makes a door to inside.
func To[T any](inside T) Door[T] { return Door[T]{inside} }

func (d *Door[T]) open() T { return d.inside }

// An Owner is a pointer to a type that embeds a Door.
type Owner[T any] interface{ open() T }

// Of gives the inside of o.
func Of[T any](o Owner[T]) T { return o.open() }
