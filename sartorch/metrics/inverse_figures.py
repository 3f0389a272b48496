"""The figures of Karakus and Achim for image formation and for wakes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from sartorch.tasks.wakes import ARMS, Wake


def energy_bias(image: Any, matched_filter: Any) -> float:
    """The paper's RE (eq. 28): the ratio of two complex images' energies in dB, without its sign.

    Crop both to a target to get that target's figure.
    """
    found, reference = (torch.as_tensor(x).detach().abs().double() for x in (image, matched_filter))
    if found.shape != reference.shape:
        raise ValueError(f"the images differ in shape: {tuple(found.shape)} and {tuple(reference.shape)}")
    return float((10 * (found.square().sum() / reference.square().sum()).log10()).abs())


def wake_scores(
    cases: Iterable[tuple[Wake, Mapping[str, float]]], tolerance: float = 3.0
) -> dict[str, float]:
    """Counts, accuracy, F1, LR+ and Youden's J over the five arms of each detection.

    A truth gives the bearing of each arm that is there. An arm that is confirmed more than ``tolerance``
    degrees from it is a false positive. A ratio with nothing to count is NaN.
    """
    tp = fp = fn = tn = 0
    for wake, truth in cases:
        for name in ARMS:
            if name not in wake.arms:
                fn, tn = fn + (name in truth), tn + (name not in truth)
            elif (
                name in truth and abs((wake.arms[name].bearing - truth[name] + 180) % 360 - 180) <= tolerance
            ):
                tp += 1
            else:
                fp += 1
    sensitivity, false_alarms = _ratio(tp, tp + fn), _ratio(fp, fp + tn)
    return {
        "tp": tp,
        "fp": fp,
        "fn": fn,
        "tn": tn,
        "accuracy": _ratio(tp + tn, tp + fp + fn + tn),
        "f1": _ratio(2 * tp, 2 * tp + fp + fn),
        "lr_plus": _ratio(sensitivity, false_alarms),
        "youden": sensitivity - false_alarms,
    }


def _ratio(numerator: float, denominator: float) -> float:
    if denominator == 0:
        return math.inf if numerator > 0 else math.nan
    return numerator / denominator
