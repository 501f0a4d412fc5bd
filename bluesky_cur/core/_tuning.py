"""The numbers that move a bound or a decision, and cannot be derived."""

from dataclasses import dataclass


@dataclass
class Tuning:
    margin: float = 1.35
    interval: float = 1.0
    selection: float = 0.0
    novelty: float = 5.0
    unlike: float = 8.0
    layer: float = 3.0
    strange: float = 50.0
    along: int = 8
    registration: float = 2.0
    fewest_probes: int = 4
    fewest_images: int = 4

    coefficients: float = 0.5
    background: float = 0.1
    least_change: float = 0.7
    nearby: float = 4.0
    close: float = 0.8
    stretch: float = 6.0
    sharp: float = 0.1

    fewest_pairs: int = 8
    pairs: int = 128
    spike: float = 40.0
    other_noise: float = 15.0

    disagrees: float = 6.0
    matters: float = 0.03
    slack: float = 0.2
    suspect: float = 0.1
    false_alarm: float = 0.003
    long_check: int = 20

    pixels: float = 0.62
    lines: float = 0.34
    scattered: float = 0.38
    unseen: float = 0.02
    scout: float = 0.1
    pilot: float = 0.45
    nominal: float = 0.03
    spare: float = 0.15
    coarse: float = 1.5
    needed: float = 0.95
    pays: float = 0.3
    near_floor: float = 1.2
    sweep_first: float = 0.2
    lock: float = 0.5
    doubt: float = 0.25
    dose_weight: float = 0.25
    narrow: float = 1.5
    beam_share: float = 0.05
    uneven: float = 2.0
    unaimed: float = 0.2
    evenly: float = 1.0
    core_hole: float = 0.0155
    early: float = 1.0
    drawn: int = 12
    skipping: float = 1.0
    smooth: float = 0.5
    aim: float = 0.75
    perk: float = 2.0
    step: float = 0.02
    sweep_steps: float = 5
    beside: float = 0.01
    teach: int = 2
    picked: float = 0.02
    growth: float = 4.0
    second: float = 1.5
    second_noise: float = 0.4
    second_time: float = 0.55
    gaps: float = 0.3
    second_whole: float = 1.0
    more_drawn: float = 0.25
    skip_scattered: float = 0.55
    kgrow: float = 0.5
    hope: float = 1.03
    least_image: float = 0.15


TUNING = Tuning()
