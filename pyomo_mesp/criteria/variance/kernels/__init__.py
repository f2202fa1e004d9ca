"""Compiled loops. Import them only behind ``compiled.KERNELS``."""
