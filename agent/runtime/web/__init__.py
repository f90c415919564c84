"""The status page, the health routes and the metrics route. All of them only read."""
