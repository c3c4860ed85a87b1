"""A spec, a model and a mechanism in, a plan out. Nothing here reads an event."""
