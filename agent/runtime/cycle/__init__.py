"""What runs when: the clock, the schedule, and the groups of sections that advance together."""
