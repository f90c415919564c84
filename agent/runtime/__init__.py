"""Connects the monitor to clocks, wires and disks."""
