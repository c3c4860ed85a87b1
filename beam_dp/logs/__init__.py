"""Bytes to batches of events, with a module per format. All that passes here is private.

How a row is read depends on the spec, the header of its file and its own bytes, and on nothing
else. That is step 0 of the proof in docs/privacy.md.
"""
