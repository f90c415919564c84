"""The two-phase reaction process of Chang and Hwang (1998). The equations are the paper's, and all values are ours.

We add (F2 - F0 - F3) / tau to the rate of the recycle F3. It is zero in the plant, and keeps a filter's fresh and
recycled flows adding up to F2.
"""
