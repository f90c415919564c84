"""A surge drum whose level sets the flow that is pumped out of it: a cascade, with a valve that can fail."""
