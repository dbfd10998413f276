"""The stated limits on input, listed for users in docs/case-file.md."""

CASE_FILE_BYTES = 2**20
FORMULA_CHARACTERS = 20_000
NESTING = 64
PARAMETERS = 1000
REGIONS = 10_000

# One column of a factor, which a transform needs whole, then stays below 2**31 bytes.
CELLS_PER_AXIS = 2**27
# Entries of data that are not of low rank, for each process: a read of 15 minutes.
STREAMED_ENTRIES = 2**36
RANK = 10_000
ITERATIONS = 100_000
SNAPSHOTS = 100_000
JUMPS_IN_TIME = 20_000
PROBES = 1000
FIXED_STEPS = 10**9
TIME_TOLERANCE = (1e-9, 1e-1)
TOLERANCE = (1e-12, 1e-1)

# Within these ranges no square of a field overflows or underflows.
LENGTH = (1e-20, 1e20)
DURATION = (1e-20, 1e20)
VISCOSITY = (1e-30, 1e30)
DATA_MAGNITUDE = (1e-60, 1e60)
# The most that a solve may make of its data, or of data of size one.
RESPONSE = 1e150
