"""The agent's own OPC UA server. It runs in a process of its own, so that no client can delay a cycle."""
