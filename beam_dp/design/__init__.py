"""A spec and a model in, a plan out. Nothing here reads an event."""
