"""Control loops: how a valve fails, a transmitter that has become sluggish, and a loop that is saturated."""
