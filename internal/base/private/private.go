// Package private gives this module the parts of the public packages that are no
// promise to users, such as saving and aging. A public type embeds [Hooks] under an
// unexported name. [Of] gives the hooks of one value, and [Constructors] those that
// make values. Each package lists its own in hooks.go.
package private

// Hooks holds the hooks of the type that embeds it: an I for each value, and the
// methods of the empty type C, which need no value. It has no exported field or
// method, so it adds nothing to that type's API.
type Hooks[I, C any] struct{ instance I }

// None is the C of a type that has no private constructors.
type None struct{}

// Set gives h its value's hooks. The type's constructor calls it.
func Set[I, C any](h *Hooks[I, C], instance I) { h.instance = instance }

func (h *Hooks[I, C]) hooks() I { return h.instance }

func (*Hooks[I, C]) constructors() (c C) { return c }

// An Owner is a pointer to a type that embeds Hooks.
type Owner[I any] interface{ hooks() I }

// Of gives the hooks of o.
func Of[I any](o Owner[I]) I { return o.hooks() }

// Constructors gives the private constructors of T, as in
// Constructors[*raid.Array]().Open.
func Constructors[T interface{ constructors() C }, C any]() (c C) { return c }
