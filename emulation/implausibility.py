from dataclasses import dataclass


@dataclass
class Observations:
    low: object
    high: object
    sd: object
    discrepancy: object
    discrepancy_mean: object
