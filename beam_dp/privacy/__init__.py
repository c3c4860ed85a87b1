"""All that the guarantee rests on. docs/privacy.md has the proof that ties these modules together."""
