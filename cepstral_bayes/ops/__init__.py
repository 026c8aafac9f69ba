"""Cepstral coefficients to log spectrum to acf, as differentiable PyTensor graphs."""

from .cepstrum import acf, inverse_acf, lags, log_spectrum, ma_coefficients

__all__ = ["acf", "inverse_acf", "lags", "log_spectrum", "ma_coefficients"]
