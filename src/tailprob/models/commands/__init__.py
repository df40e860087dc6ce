"""External programs as models: their input files, their processes and their output."""
