package earshot

// WithMaxGuests lets a test reach the limit with a few nodes.
func WithMaxGuests(limit int) Option {
	return func(c *settings) error {
		c.engine.MaxGuests = limit
		return nil
	}
}
