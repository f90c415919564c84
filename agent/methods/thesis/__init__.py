"""The decision rule of Bell's 1983 thesis on state-space fault detection, kept as a baseline for the default method.

The thesis has no missing data, so the handling of gaps is ours. Errata in its theory, with what is used here:

    Eq. 4.45        Q is printed as 4 x 4. It is 6 x 6.
    Eq. 4.65        The statistic is called the log-likelihood ratio. It is twice that ratio, and is used as printed.
    Lemma 4.1       d'g / d'd is called the most likely size, which in general is d'V^-1 g / d'V^-1 d. Only this
                    method uses the lemma.
    Eqs. 5.52-5.53  The labels are swapped: 5.52 is the input's signature, and 5.53 the output's.
    5.8.5           The second statistic is printed as 1.621. It is 1.607.

Errata in its plant model are listed in `plants.exchanger`.
"""

from agent.diagnosis.method import Method

METHOD = Method(__name__, has_interval=False)
