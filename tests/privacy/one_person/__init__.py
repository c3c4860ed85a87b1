"""One person-unit moves the signal by at most the stated sensitivity, whatever the log is like.

    world.py     who was where and when, and the spec's sections other than `input`
    rows.py      what a row stands for: an event, a count, a register's reading
    columns.py   how its cells are named and spelt
    awkward.py   what a person can put into their own cells
    files.py     the formats
    log.py       what those four fill in, which then writes any list of events
    case.py      puts them together, and measures

To cover a new key of `input`, write a function that sets the key and writes the rows to match, and
add it to a list at the foot of rows.py or columns.py. A new format goes into `WRITERS` in files.py,
and a key of another section into world.py. The test fails until each key has been measured.

All choices are made before a log is written, or come from a row's own dice. So the logs with and
without a person differ only as those of a real logger would.
"""
