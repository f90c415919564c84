"""What watches the cycle and cannot hold it up: logs, metrics, the status page and the OPC UA server."""
