package control

import "encoding/json"

// A Description is what a served drive gives as its NBD export's description,
// so that a client can find its control socket and its clock.
type Description struct {
	// Version is flashemu's.
	Version string `json:"flashemu"`
	// Control is the absolute path of the control socket.
	Control string `json:"control"`
	// ID is that of the server's [Identity].
	ID       string  `json:"id,omitempty"`
	Slowdown float64 `json:"slowdown"`
	// Timing is "model" or "off".
	Timing string `json:"timing"`
}

// String gives the description as JSON.
func (d Description) String() string {
	text, _ := json.Marshal(d) // Fails only for a slowdown that is not finite.
	return string(text)
}

// ParseDescription reports false for the description of any other server.
func ParseDescription(text string) (Description, bool) {
	var d Description
	return d, json.Unmarshal([]byte(text), &d) == nil && d.Version != ""
}
