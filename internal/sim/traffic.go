package sim

// Traffic is not modelled: every link seems to stand still.
func (host) Traffic(string) (sent, received uint64) { return 0, 0 }
