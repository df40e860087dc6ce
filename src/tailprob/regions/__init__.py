"""The search for failure regions: distant probes, and walks from the failing ones to design points.

`region_search` is the place to start reading. `local_search` and `probes` are FORM's own search for design points.
"""
