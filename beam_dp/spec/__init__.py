"""What the user asks for. All of it is public information."""
