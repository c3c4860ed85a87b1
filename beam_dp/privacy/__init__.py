"""All that the guarantee rests on. The proof in docs/privacy.md ties it together."""
