"""What every engine reports to: the record of a solve, and its outcome."""
