"""The figures that the paper prints. They are compared with ours, and enter no study."""

from lemfast._results.statistics import MONTHLY_COSTS

# Its monthly cost table: (mean, standard deviation) in the order of MONTHLY_COSTS.
_MONTHLY = {
    "lem": ((-92_225, 7_623), (174_902, 7_747), (0, 0), (82_676, 301), (82_676, 301)),
    "flat": ((-155_866, 551), (262_381, 890), (19_260, 194), (87_255, 271), (106_515, 333)),
    "rtp": ((253_295, 5_595), (282_690, 286), (452_453, 5_634), (83_531, 246), (535_984, 5_639)),
}
MONTHLY = {design: dict(zip(MONTHLY_COSTS, row, strict=True)) for design, row in _MONTHLY.items()}

# Its table of storage value at 20% PV: (mean, standard deviation) over buses, by battery penetration.
VALUES = {
    "private_value": {0.0: (4.8, 1.2), 0.1: (6.7, 5.8), 0.2: (2.3, 4.4), 0.4: (0.3, 0.4)},
    "system_value": {0.0: (18.5, 4.2), 0.1: (0.1321, 0.0247), 0.2: (0.0147, 0.0034), 0.4: (0.0042, 0.0056)},
}
