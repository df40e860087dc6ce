"""The search for failure regions: distant probes, and walks from them to design points."""
