"""Work on a site that has been running: its history, its worklist, and accepting a new normal."""
