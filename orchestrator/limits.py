"""Stated limits. Input past one of them is refused at once."""

SETTINGS_FILE_BYTES = 10 * 10**6
TABLE_BYTES = 2 * 10**9
PARAMETERS = 200
RUNS_PER_BATCH = 20_000_000
OUTPUT_BYTES_PER_RUN = 256 * 2**20
MATCHED_VALUES = 1000
