"""Every figure that the images at hand allow."""

import math
from contextlib import suppress

from sartorch.linalg.packing import dimension
from sartorch.metrics import errors
from sartorch.metrics.inputs import Image, as_image
from sartorch.metrics.polarimetry import polarimetric_errors
from sartorch.metrics.residuals import ratio_statistics, residual_statistics
from sartorch.metrics.smoothness import Region, channel_enl, enl, epd_roa, flattest_region

Report = dict[str, float | list[float]]


def evaluate(
    estimate: Image,
    truth: Image | None = None,
    noisy: Image | None = None,
    region: Region | None = None,
    basis: str = "lexicographic",
) -> Report:
    """The figures of an estimate by name; a list has one per channel, and NaN marks an undefined one.

    ``truth`` adds the errors, and ``noisy`` the statistics of what was removed. EPD-ROA is measured
    against the truth if there is one. The ENL is that of ``region``, by default the flattest of the noisy
    image, or failing that of the estimate.

    >>> import torch
    >>> report = evaluate(torch.rand(32, 32), truth=torch.ones(32, 32))
    """
    is_matrix = dimension(as_image(estimate)[0]) > 1
    report: Report = {}
    if truth is not None:
        report |= {"wishart_kl": math.nan, "riemann_distance": math.nan}
        with suppress(errors.NotPositiveDefinite):
            report["wishart_kl"] = errors.wishart_kl(estimate, truth)
            report["riemann_distance"] = errors.riemann_distance(estimate, truth)
        for error in (errors.psnr, errors.ssim, errors.smse, errors.relative_error, errors.power_ratio):
            report[error.__name__] = error(estimate, truth)
        report |= {f"{name}_error": x for name, x in polarimetric_errors(estimate, truth, basis).items()}
    if noisy is not None:
        report["power_kept"] = errors.power_ratio(estimate, noisy)
        report |= {f"ratio_{name}": x for name, x in ratio_statistics(estimate, noisy).items()}
        if is_matrix:
            report |= {f"residual_{name}": x for name, x in residual_statistics(estimate, noisy).items()}
    reference = noisy if truth is None else truth
    if reference is not None:
        report |= {f"epd_roa_{name}": x for name, x in epd_roa(estimate, reference).items()}
    region = region or flattest_region(estimate if noisy is None else noisy)
    report |= {"enl_region": list(region), "enl": enl(estimate, region)}
    if is_matrix:
        report["channel_enl"] = channel_enl(estimate, region)
    if noisy is not None:
        report["noisy_enl"] = enl(noisy, region)
    return report
