"""From the final state of an integral to its result. Nothing here steers a run."""
