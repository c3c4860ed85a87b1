"""Limits on what a spec or a log may ask for. docs/spec.md lists them for users."""

SPEC_BYTES = 8 << 20
SPEC_NODES = 1_000_000  # with aliases expanded
SPEC_DEPTH = 20
ZONES = 100_000
OUTPUTS = 100_000
ZONE_USES = 2_000_000  # zones named by all outputs together
PERIODS = 1 << 24
TAPS = 1 << 17
TOTAL_HORIZON = 1 << 20
DELAY = 2_000
VISITS = 10_000
ALLOWANCE = 10_000
COUNT = (1 << 31) - 1
LINE_BYTES = 1 << 20  # of a message, or of a row with all its lines
REGISTER = 1 << 53  # a reading with input.cumulative
JSON_BYTES = 128 << 20  # of a file that is one JSON document
WORKBOOK_BYTES, WORKBOOK_CELLS = 512 << 20, 20_000_000  # unpacked; of a sheet, empty ones included
ARCHIVE_BYTES = 32 << 30  # unpacked
ARCHIVE_RATIO, ARCHIVE_FREE_BYTES = 200, 64 << 20  # beyond so many bytes, times its packed size
VALUE_STEPS = 5_000  # from the middle of privacy.value_range to either end, at most
VALUE_COUNT = 1_000_000  # of a row that has a value
