"""The heat exchanger and cooler of a pilot absorption plant, from Bell's 1983 thesis on state-space fault detection.

Hot stripped MEA (monoethanolamine solution) warms the spent MEA in the exchanger, then gives up more heat to water in
the cooler. Ours, not the thesis's: the wander of the inlet temperatures, the disturbance of each outlet, the schedule
of set-point moves, and the half period by which a flow acts after it is metered.

Errata in the thesis's model, with what is used here (those in its theory are in `agent.methods.thesis`):

    Fig. 18       Row 2, column 3 is printed as dTc1(L)/dTc1(0). It is dTc2(0)/dTc1(0), so row 2 of FMATY2 has -0.084
                  and -0.416 in place of -0.066 and -0.327.
    Eqs. 4.5-4.6  Two delayed flows are swapped. As in 3.5.7, T174 sees FX101 at k and k-4, and T172 at k-1 and k-5.

The printed heat-transfer coefficients are used. Repeating the estimation of 2.6 on the seven runs of Table 4 comes
within one standard error of each, but does not reproduce them:

    k12, k13, k23 in W/K  printed               estimated
    exchanger             6528.5, 435.4, 283.6  6576, 444, 292
    cooler                1348.5, 524.7, 417.8  1341, 595, 497
"""
