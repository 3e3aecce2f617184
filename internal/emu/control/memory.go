package control

// A Checkpoint is the answer to the verbs "checkpoint" and "rollback", once they
// are durable, and the argument of "rollback".
type Checkpoint struct {
	Token string `json:"token"`
}
