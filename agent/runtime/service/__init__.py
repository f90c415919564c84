"""The agent as a service: reloads, relearning and systemd."""
