"""Written tags, metrics, the log and the verdict file. They read snapshots and events, and nothing else."""
