"""How far popularity features can stand in for quality features (paper, Assumption 5)."""

import numpy as np

from popbias_gym._checks import FloatArray

# Features are float32, so a direction this much weaker than the strongest is rounding error.
_NEGLIGIBLE = 1e-12


def smallest_rho(moments: FloatArray, n_quality_features: int) -> float:
    """ρ_min: the largest eigenvalue of Σ_qq⁺ Σ_qp Σ_pp⁺ Σ_pq. At 1 the assumption fails.

    Args:
        moments: The uncentred second moments of (x_q, x_p), shape (d_q + d_p, d_q + d_p).
    """
    scale = np.sqrt(np.abs(moments.diagonal()))
    scale[scale == 0] = 1
    moments = moments / (scale[:, None] * scale)
    quality, popularity = slice(n_quality_features), slice(n_quality_features, None)
    correlations = (
        _whitening(moments[quality, quality]).T
        @ moments[quality, popularity]
        @ _whitening(moments[popularity, popularity])
    )
    if correlations.size == 0:
        return 0.0
    return min(1.0, float(np.linalg.svd(correlations, compute_uv=False)[0]) ** 2)


def _whitening(moments: FloatArray) -> FloatArray:
    strengths, directions = np.linalg.eigh(moments)
    kept = strengths > _NEGLIGIBLE * strengths.max(initial=0.0)
    return directions[:, kept] / np.sqrt(strengths[kept])
