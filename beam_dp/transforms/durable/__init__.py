"""A release with a state folder: load the states, run the three steps, commit, and publish."""
