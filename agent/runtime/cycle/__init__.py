"""What runs when: the schedule, the shared reads, and each group's cycle."""
